// The overview: whether everything is everywhere, and if not, where and why.

import { badge, button, card, cardWidth, cell, detail, empty, glyph, h, heading } from "./dom.js";
import { input, muted, progressBar, segments, select, siteLink, table } from "./dom.js";
import * as format from "./format.js";
import { NAMED_SITES, drawMap } from "./map.js";

const COUNTED = ["current", "working", "waiting", "failed", "offline"];

/** Each column's title, and what it sorts by. The first click brings up what most needs attention. */
const COLUMNS = {
  name: ["Site", () => 0],
  state: ["State", (row) => format.rank(row.state)],
  progress: ["Progress", (row) => row.progress.fraction ?? -1],
  rate: ["Receiving", (row) => -(row.rate ?? -1)],
  staleness: ["Staleness", (row) => -(row.staleness ?? -1)],
  reason: ["Why not", (row) => (row.reasons.length > 0 ? 0 : 1)],
};

export function overviewView(app) {
  const filter = { text: "", share: "", state: null };
  const order = { column: "state", sign: 1 };
  let hasNames = false;

  function draw() {
    const { sites } = app.fleet;
    const shares = [...new Set(sites.flatMap((site) => site.shares ?? []).map((share) => share.name))];
    if (!shares.includes(filter.share)) filter.share = "";
    const rows = sites.map((site) => summarise(site, filter.share)).filter(Boolean);
    const shown = rows.filter(matches).sort(compare);
    const choices = [["", "All shares"], ...shares.sort(format.compareNames).map((name) => [name, name])];
    return [
      heading(headline(rows, filter.share), subtitle(app.fleet),
        select(choices, filter.share, (name) => (filter.share = name), { "aria-label": "Share" }),
      ),
      h("div.tiles", null,
        h("div.counts", null, COUNTED.map((state) => drawCount(state, rows))),
        h("div.totals", null, drawTotals(app.fleet)),
      ),
      drawMapCard(rows, shown),
      drawTable(rows, shown),
    ];
  }

  function matches({ site, state, reasons }) {
    const words = [site.name, state, ...(site.groups ?? []), ...reasons].join("\n").toLowerCase();
    return words.includes(filter.text.trim().toLowerCase()) && (!filter.state || counted(state) === filter.state);
  }

  function compare(a, b) {
    const [, measure] = COLUMNS[order.column];
    return order.sign * (measure(a) - measure(b) || format.byName(a.site, b.site));
  }

  function drawCount(state, rows) {
    const count = rows.filter((row) => counted(row.state) === state).length;
    const isChosen = filter.state === state;
    const content = [h("span.label", null, glyph(state), format.sentence(state)), h("strong", null, count)];
    return button(content, () => (filter.state = isChosen ? null : state), {
      class: ["tile", count > 0 ? state : "none"],
      "aria-pressed": String(isChosen),
      title: isChosen ? "Show all sites" : `Show only the sites that are ${state}`,
    });
  }

  function drawMapCard(rows, shown) {
    const styles = [[false, "Compact"], [true, "Names"]];
    const tools = app.fleet.sites.length > NAMED_SITES && segments("Map", styles, hasNames, (it) => (hasNames = it));
    const options = {
      width: cardWidth(),
      hasNames,
      rows: new Map(rows.map((row) => [row.site.id, row])),
      chosen: shown.length < app.fleet.sites.length ? new Set(shown.map((row) => row.site.id)) : null,
    };
    return card("Map", tools, h("div.scroller", null, drawMap(app.fleet, options)));
  }

  function drawTable(rows, shown) {
    const clear = button("Show all", () => Object.assign(filter, { text: "", state: null }), { class: "link" });
    const tools = [
      shown.length < rows.length && muted(`${shown.length} of ${rows.length} `, clear),
      input(filter, "text", { type: "search", placeholder: "Name, group or reason", "aria-label": "Filter sites" }),
    ];
    const columns = Object.keys(COLUMNS).map(drawColumn);
    const content = shown.length > 0 ? table(columns, shown.map(drawRow)) : empty("No site matches.");
    return card("Sites", tools, h("div.fleet", null, content));
  }

  function drawColumn(column) {
    const isSorted = order.column === column;
    const sort = () => Object.assign(order, { column, sign: isSorted ? -order.sign : 1 });
    const direction = isSorted && (order.sign > 0 ? "ascending" : "descending");
    return h("th", { "aria-sort": direction }, button(COLUMNS[column][0], sort));
  }

  return { draw };
}

/** A revoked site is meant to be gone, so it is not counted among the offline. */
const counted = (state) => (state === "revoked" ? state : format.tone(state));

/** A site's row, for one share or for all. `null` if it does not have that share. */
function summarise(site, shareName) {
  const shares = (site.shares ?? []).filter((share) => shareName === "" || share.name === shareName);
  if (shareName !== "" && shares.length === 0) return null;
  const isOnline = site.presence === "online";
  const share = shareName !== "" && isOnline ? shares[0] : null;
  return {
    site,
    state: share ? format.shareState(share) : format.siteState(site),
    reasons: share ? [share.why_not ?? share.reason].filter(Boolean) : (site.reasons ?? []),
    progress: format.progress(shares),
    staleness: format.staleness(site, shares),
    rate: isOnline ? site.receive_bits_per_second : null,
  };
}

function headline(rows, share) {
  const managed = rows.filter((row) => row.state !== "revoked" && row.state !== "unmanaged");
  const current = managed.filter((row) => row.state === "current").length;
  const isEverywhere = current === managed.length && current > 1;
  const sites = `${isEverywhere ? "all" : `${current} of`} ${format.count(managed.length, "site")}`;
  if (share !== "") return `${share} is current at ${sites}`;
  return format.sentence(`${sites} ${current === 1 ? "is" : "are"} current`);
}

function subtitle({ sites, links, policy_version: version }) {
  const having = (presence) => sites.filter((site) => site.presence === presence).length;
  return format.joined(
    `${format.count(links.filter((link) => link.connected).length, "link")} up`,
    version ? `policy version ${version}` : "no policy",
    having("unmanaged") > 0 && `${format.count(having("unmanaged"), "peer")} not reporting`,
    having("revoked") > 0 && `${having("revoked")} revoked`,
  );
}

function drawTotals({ sites, links }) {
  const usage = (name) => format.sum(sites, (site) => site.usage?.[name]);
  const working = links.filter((link) => link.connected);
  const rate = format.sum(working, (link) => link.down_bits_per_second + link.up_bits_per_second);
  const [read, hit] = [usage("read_bytes"), usage("hit_bytes")];
  const savings = [
    `${format.bytes(hit)} read from what was at hand`,
    `${format.bytes(usage("reused_bytes"))} reused`,
    `${format.bytes(usage("compressed_away_bytes"))} compressed away`,
  ];
  const tile = (label, value, title) =>
    h("div.tile", { title }, h("span.label", null, label), h("strong", null, value));
  return [
    tile("Total rate", format.rate(rate), "Over all links, in both directions"),
    read > 0
      ? tile("Cache hits", format.percent(hit / read), `${format.bytes(hit)} of the ${format.bytes(read)} read`)
      : tile("Cache hits", format.NOTHING, "Nothing has been read yet"),
    tile("Bytes saved", format.bytes(usage("saved_bytes")), savings.join("\n")),
  ];
}

function drawRow({ site, state, reasons, progress, staleness, rate }) {
  const nothing = muted(format.NOTHING);
  const notes = format.joined(site.is_self && "this agent", site.groups?.join(", "));
  const quiet = rate == null ? nothing : muted("idle");
  const freshness = site.presence === "online" ? muted("in touch") : nothing;
  return h("tr", { key: site.id },
    cell(siteLink(site), notes && detail(notes)),
    cell(badge(state)),
    cell(drawProgress(site, state, progress) ?? nothing),
    h("td.figure", null, rate >= format.IDLE_BITS_PER_SECOND ? format.rate(rate) : quiet),
    h("td.figure", null, staleness === null ? freshness : format.span(staleness)),
    h("td.prose", null,
      reasons.length > 0 ? reasons.slice(0, 2).map((reason) => h("div", null, reason)) : nothing,
      reasons.length > 2 && detail(`and ${reasons.length - 2} more`),
    ),
  );
}

function drawProgress(site, state, { fraction, left }) {
  if (fraction === null) return left && muted(left);
  const note = site.presence === "online" ? left : "when last heard";
  return [progressBar(fraction, format.tone(state), `Progress of ${site.name}`), note && detail(note)];
}
