// One site's page: what it has and lacks, its traffic against its limit, its links, and how it is set up.

import * as api from "./api.js";
import { drawChart, drawChartKey } from "./chart.js";
import { badge, card, cardWidth, cell, detail, empty, facts, h, heading, meter, muted } from "./dom.js";
import { notice, path, progressBar, segments, siteLink, table } from "./dom.js";
import * as format from "./format.js";
import { drawWeek } from "./schedule.js";
import { drawJobs } from "./work.js";

const SPANS = [["hour", "Hour"], ["day", "Day"], ["week", "Week"]];
const HISTORY_INTERVAL_MS = { hour: 4_000, day: 60_000, week: 60_000 };
const SIDE_BY_SIDE_PIXELS = 900;
const CHART_GAP_PIXELS = 24;

export function siteView(app) {
  const pointer = { time: null };
  let span = "hour";
  let past = { route: null };

  const find = (id) => app.fleet.sites.find((site) => site.id === id);

  async function refresh(id) {
    if (!find(id)) return;
    const route = `sites/${encodeURIComponent(id)}/history?span=${span}`;
    if (past.route !== route) past = { route, askedAt: 0, history: null, error: null };
    if (Date.now() - past.askedAt < HISTORY_INTERVAL_MS[span]) return;
    // An answer that comes after the site or the span has changed goes to an object that is no longer shown.
    const asked = Object.assign(past, { askedAt: Date.now() });
    try {
      Object.assign(asked, { history: await api.get(route), error: null });
    } catch (error) {
      Object.assign(asked, { askedAt: 0, error: error.message });
    }
  }

  function draw(id) {
    const site = find(id);
    const back = h("a.back", { href: "#/overview" }, "← All sites");
    if (!site) return [back, empty("This agent knows no such site.")];
    const hasReported = site.heard_seconds != null || site.is_self;
    const jobs = (site.jobs ?? []).map((job) => ({ site, job }));
    return [
      back,
      heading([h("bdi", null, site.name), badge(format.siteState(site))], subtitle(site)),
      drawTroubles(site),
      hasReported && [
        card("Shares", null, site.shares?.length > 0 ? site.shares.map((it) => drawShare(site, it)) : empty("None.")),
        drawThroughput(site),
        drawSchedule(site),
        h("div.columns", null, drawUsage(site), drawCache(site), drawAgent(site, app.fleet)),
      ],
      jobs.length > 0 && card("Jobs", h("a", { href: "#/work" }, "All jobs"), drawJobs(jobs)),
      drawLinks(site, app.fleet),
    ];
  }

  function drawThroughput(site) {
    const choose = (chosen) => {
      span = chosen;
      return refresh(site.id);
    };
    const whole = cardWidth();
    const width = whole >= SIDE_BY_SIDE_PIXELS ? Math.floor((whole - CHART_GAP_PIXELS) / 2) : whole;
    const options = { history: past.history, span, now: format.date(app.fleet.time) / 1000, width, pointer };
    const charts = past.history?.samples.length > 0
      ? [drawChart("Received", options), drawChart("Sent", options)]
      : empty(past.error ?? (past.history ? `Nothing has been recorded in the last ${span}.` : "Asking the agent…"));
    return card("Throughput", [drawChartKey(), segments("Span", SPANS, span, choose)], h("div.charts", null, charts));
  }

  return { draw, refresh };
}

function subtitle(site) {
  return format.joined(
    site.is_self ? "this agent" : site.hops != null && `${format.count(site.hops, "hop")} away`,
    !site.is_self && (site.heard_seconds == null ? "has not reported" : `heard ${format.span(site.heard_seconds)} ago`),
    site.groups?.length > 0 && `in ${site.groups.join(", ")}`,
  );
}

function drawTroubles(site) {
  const lines = (texts) => texts.map((text) => h("div", null, text));
  const isOld = site.presence !== "online" && site.heard_seconds != null;
  const reasons = [...(site.reasons ?? [])];
  if (isOld) reasons.push(`What follows is from its last report, ${format.span(site.heard_seconds)} ago.`);
  return [
    reasons.length > 0 && notice(format.tone(format.siteState(site)), lines(reasons)),
    site.warnings?.length > 0 && notice("warning", lines(site.warnings)),
  ];
}

function drawShare(site, share) {
  const state = format.shareState(share);
  const { fraction, left } = format.progress([share]);
  const stale = format.staleness(site, [share]);
  const tone = site.presence === "online" ? format.tone(state) : "offline";
  const reason = share.why_not ?? share.reason;
  const place = { origin: "published from ", mirror: "mirrored in ", cache: "cached on demand" }[share.role];
  const isBehind = share.origin_version != null && share.origin_version !== share.version;
  return h("article.share", { key: share.name },
    h("header", null, h("h3", null, share.name), badge(state), muted(place, share.path && path(share.path))),
    fraction !== null &&
      progressBar(fraction, tone, `Progress of ${share.name}`, format.joined(format.percent(fraction), left)),
    reason && h("p.prose", null, reason),
    facts(
      ["Version", isBehind ? `${share.version}; the origin has ${share.origin_version}` : share.version],
      ["Size", `${format.count(share.files, "file")}, ${format.bytes(share.bytes)}`],
      ["To go", share.pending_files > 0 && format.count(share.pending_files, "file")],
      ["Via", share.upstream],
      ["Staleness", stale === null ? "in touch" : `last known current ${format.span(stale)} ago`],
      ...writingFacts(share.writing),
      ["Multicast", multicastFact(share.multicast)],
    ),
    drawPaths("Transfers", share.transfers, 0, drawTransfer),
    drawPaths("Outstanding", share.outstanding, share.outstanding_count, (entry) => entry.reason),
    drawPaths("Notices", share.notices, share.notice_count, (entry) => entry.reason),
  );
}

function drawTransfer({ bytes, done_bytes: done }) {
  const text = `${format.bytes(done)} of ${format.bytes(bytes)}`;
  return progressBar(done / Math.max(bytes, 1), "working", "Progress of the file", text);
}

function writingFacts(writing) {
  if (!writing) return [];
  const age = writing.unsent_seconds != null && `the oldest from ${format.span(writing.unsent_seconds)} ago`;
  const unsent = format.joined(format.count(writing.unsent_changes, "change"), format.bytes(writing.unsent_bytes), age);
  const role = writing.may_write ? "writable here" : "written by others";
  return [
    ["Writing", format.joined(role, writing.mode, writing.problem)],
    ["Unsent", writing.unsent_changes > 0 && unsent],
  ];
}

function multicastFact(multicast) {
  const { receivers, from, sending_problem: sending, receiving_problem: receiving } = multicast ?? {};
  const casting = receivers?.length > 0 && `to ${format.count(receivers.length, "receiver")}`;
  return format.joined(casting, from && `from ${from}`, sending, receiving) || null;
}

function drawPaths(title, entries, total, describe) {
  if (!(entries?.length > 0)) return null;
  const item = (entry) => h("li", { key: entry.path }, path(entry.path), h("div", null, describe(entry)));
  return h("div.paths", null,
    h("h4", null, title),
    h("ul", null, entries.map(item)),
    total > entries.length && detail(`and ${format.number(total - entries.length)} more`),
  );
}

function drawSchedule({ name, bandwidth, week, timezone }) {
  const now = bandwidth && [
    `Now ${format.limits(bandwidth)}`,
    bandwidth.overridden && "by command",
    bandwidth.next_change && `until ${format.moment(bandwidth.next_change)}`,
  ].filter(Boolean).join(", ");
  const edit = h("a", { href: `#/schedule/${encodeURIComponent(`site.${name}`)}` }, "Edit");
  return card("Week", [muted(format.joined(now, timezone && `drawn in ${timezone}`)), edit],
    week?.length > 0 ? drawWeek(week) : empty("It has reported no schedule."),
  );
}

function drawUsage({ usage }) {
  if (!usage) return card("Usage", null, empty("Nothing is reported."));
  const hits = usage.read_bytes > 0 && format.percent(usage.hit_bytes / usage.read_bytes);
  return card("Usage", muted("since its start"), facts(
    ["Received", format.bytes(usage.received_bytes)],
    ["Sent", format.bytes(usage.sent_bytes)],
    ["Read there", format.bytes(usage.read_bytes)],
    ["Cache hits", format.joined(format.bytes(usage.hit_bytes), hits)],
    ["Reused", format.bytes(usage.reused_bytes)],
    ["Compressed away", format.bytes(usage.compressed_away_bytes)],
    ["Saved in all", h("strong", null, format.bytes(usage.saved_bytes))],
  ));
}

function drawCache({ cache, proxy }) {
  if (!cache) return card("Cache", null, empty("Nothing is reported."));
  return card("Cache", null,
    meter(Math.min(cache.used_bytes / Math.max(cache.size_bytes, 1), 1), "working", "Cache in use"),
    facts(
      ["In use", `${format.bytes(cache.used_bytes)} of ${format.bytes(cache.size_bytes)}`],
      ["Pinned", format.bytes(cache.pinned_bytes)],
      ["Pinned, not here yet", cache.lacking_pinned_bytes > 0 && format.bytes(cache.lacking_pinned_bytes)],
      ["Proxy hits", proxy && `${format.number(proxy.hits)}, and ${format.number(proxy.peer_hits)} from peers`],
      ["Revalidated", proxy && format.number(proxy.revalidated)],
      ["Served stale", proxy && format.number(proxy.stale)],
      ["Fetched or passed on", proxy && format.number(proxy.fetched + proxy.passed)],
    ),
  );
}

function drawAgent(site, fleet) {
  return card("Agent", null,
    facts(
      ["Policy", drawPolicyState(site, fleet.policy_version)],
      ["Version", site.version],
      ["Up for", site.uptime_seconds != null && format.span(site.uptime_seconds)],
      ["Conflicts", site.conflict_count > 0 && h("a", { href: "#/work" }, format.number(site.conflict_count))],
      ["Id", path(site.id)],
    ),
    site.policy?.error && notice("failed", site.policy.error),
  );
}

/** Whether the site has the `newest` policy in force. */
export function drawPolicyState({ policy }, newest) {
  if (!policy || (!policy.applied && !policy.error && !newest)) return muted("none");
  const inForce = policy.applied ? `version ${policy.applied}` : "none";
  if (policy.error) return badge("failed", `Refused ${policy.received}; has ${inForce}`);
  if (policy.applied < newest) return badge("waiting", `Has ${inForce}, not ${newest}`);
  return badge("current", format.sentence(inForce));
}

function drawLinks(site, { sites, links }) {
  const rows = links.filter((link) => link.from === site.id || link.to === site.id).map((link) => {
    const [down, up] = [link.down_bits_per_second, link.up_bits_per_second];
    return link.from === site.id
      ? { link, id: link.to, name: link.to_name ?? link.to, received: up, sent: down }
      : { link, id: link.from, name: link.from_name ?? link.from, received: down, sent: up };
  });
  const drawRow = ({ link, id, name, received, sent }) =>
    h("tr", { key: id },
      cell(sites.some((other) => other.id === id) ? siteLink({ id, name }) : name),
      cell(link.connected ? badge("connected") : badge("offline", "Down")),
      [received, sent].map((rate) => h("td.figure", null, link.connected ? format.rate(rate ?? 0) : format.NOTHING)),
      h("td.prose", null, link.connected ? format.quality(link) : link.error),
    );
  const columns = ["Peer", "State", "Receiving", "Sending", "Link"];
  return card("Links", null, rows.length > 0 ? table(columns, rows.sort(format.byName).map(drawRow)) : empty("None."));
}
