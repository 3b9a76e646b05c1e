// Draws the fleet as a map: this agent at the left, and each site a column beyond the one that leads to it.
//
// Places do not depend on rates or states, so the map keeps still. In a large fleet, the sites that hang off one
// other share a box, and their links one line.

import { glyph, h, siteAddress } from "./dom.js";
import * as format from "./format.js";

/** Up to this many sites, each has a card. */
const CARDED_SITES = 10;
/** Up to this many, those in a shared box always show their names. */
export const NAMED_SITES = 60;

const MAX_BRANCH_LINKS = 3;

const ROOMY = { maxCardWidth: 200, cardHeight: 60, rowGap: 36, minGap: 124, maxGap: 250 };
const DENSE = { maxCardWidth: 168, cardHeight: 50, rowGap: 10, minGap: 124, maxGap: 132 };
const MIN_CARD_WIDTH = 156;
const CHIP = { width: 110, height: 22, gap: 3 };
const DOT = { width: 20, height: 20, gap: 3 };
const PADDING = 7;
const CAPTION_HEIGHT = 18;
const MIN_GROUP_WIDTH = 300;
const MARGIN = 14;

/**
 * `rows` has the overview's row for each site's id, and `chosen`, unless it is `null`, the ids that pass its filter.
 * The map is wider than `width` only if it cannot fit.
 */
export function drawMap(fleet, { width, hasNames, rows, chosen }) {
  const nodes = makeNodes(fleet, rows, chosen);
  const isDense = nodes.size > CARDED_SITES;
  const roots = makeTree([...nodes.values()]);
  const chip = hasNames || fleet.sites.length <= NAMED_SITES ? CHIP : DOT;
  const boxes = layOut(roots, { width, isDense, chip, ...(isDense ? DENSE : ROOMY) });
  const lines = makeLines(fleet.links, nodes, isDense).map((line) => ({ ...line, ...route(line, boxes) }));
  const size = {
    width: Math.max(...boxes.map((box) => box.x + box.width), ...lines.map((line) => line.x + 56)) + 2,
    height: Math.max(...boxes.map((box) => box.y + box.height)) + MARGIN,
  };
  return h("svg.map", { ...size, role: "group", "aria-label": "Sites and links" },
    h("g", null, lines.map(drawLine)),
    h("g", null, boxes.map((box) => (box.members ? drawGroup(box, chip) : drawCard(box)))),
    h("g", null, lines.map(drawRate)),
  );
}

/**
 * One for each site, and for each end of a link that is not among the sites. `up` and `down` are its neighbours over
 * links that work and that do not.
 */
function makeNodes({ sites, links }, rows, chosen) {
  const nodes = new Map();
  const add = (id, name, site) => {
    const row = rows.get(id);
    const state = row?.state ?? (site ? format.siteState(site) : "unmanaged");
    const isDimmed = chosen !== null && !chosen.has(id);
    const hops = site?.is_self ? 0 : (site?.hops ?? Infinity);
    nodes.set(id, { id, name, site, row, state, isDimmed, hops, up: [], down: [], children: [] });
  };
  for (const site of sites) add(site.id, site.name, site);
  for (const link of links) {
    if (!nodes.has(link.from)) add(link.from, link.from_name ?? link.from.slice(0, 8));
    if (!nodes.has(link.to)) add(link.to, link.to_name ?? link.to.slice(0, 8));
    const [from, to, side] = [nodes.get(link.from), nodes.get(link.to), link.connected ? "up" : "down"];
    from[side].push(to);
    to[side].push(from);
  }
  return nodes;
}

/** Gives each node its `parent` and `children`, and returns those that have no parent. */
function makeTree(nodes) {
  nodes.sort((a, b) => Number(b.hops === 0) - Number(a.hops === 0) || format.byName(a, b));
  const leadsTo = (node, descendant) => descendant && (descendant === node || leadsTo(node, descendant.parent));
  for (const node of nodes) {
    if (node.hops !== 0) node.parent = possibleParents(node).find((other) => !leadsTo(node, other));
    node.parent?.children.push(node);
  }
  return nodes.filter((node) => !node.parent);
}

// The best is first. A branch that dials headquarters as well as its regional office is as few hops away as the
// office, but belongs behind it. So a site of the same tier comes first if it is the upstream, or if it has more
// links and this one looks like a branch.
function possibleParents(node) {
  const isUpstream = (other) => Number(node.site?.shares?.some((share) => share.upstream === other.name) ?? false);
  const best = (others) =>
    others.sort((a, b) => isUpstream(b) - isUpstream(a) || b.up.length - a.up.length || format.byName(a, b));
  const isBranch = node.up.length <= MAX_BRANCH_LINKS && node.up.every((other) => other.hops <= node.hops);
  const isRelay = (other) => isUpstream(other) || (isBranch && other.up.length > node.up.length);
  return [
    ...best(node.up.filter((other) => other.hops === node.hops && isRelay(other))),
    ...best(node.up.filter((other) => other.hops < node.hops)),
    ...best(node.down.filter((other) => other.hops < node.hops)),
  ];
}

/** Gives each node its `box`, and returns the boxes. Each subtree has a band of its own, so none overlap. */
function layOut(roots, { width, isDense, chip, maxCardWidth, cardHeight, rowGap, minGap, maxGap }) {
  const depth = (node) => Math.max(0, ...node.children.map((child) => 1 + depth(child)));
  const steps = Math.max(1, ...roots.map(depth));
  const clamp = (value, least, most) => Math.floor(Math.min(Math.max(value, least), most));
  const cardWidth = clamp((width - 4 - steps * minGap) / (steps + 1), MIN_CARD_WIDTH, maxCardWidth);
  const gap = clamp((width - 4 - cardWidth) / steps - cardWidth, minGap, maxGap);
  const left = (column) => 2 + column * (cardWidth + gap);
  const boxes = [];
  let top = MARGIN;

  function placeGroup(members, column) {
    const room = Math.max(width - 2 - left(column), MIN_GROUP_WIDTH);
    const across = Math.floor((room - 2 * PADDING + chip.gap) / (chip.width + chip.gap));
    const height = Math.ceil(members.length / across) * (chip.height + chip.gap) + CAPTION_HEIGHT + 2 * PADDING - 5;
    const key = `behind ${members[0].parent?.id}`;
    const box = { key, members, across, column, x: left(column), y: top, width: room, height };
    for (const member of members) member.box = box;
    boxes.push(box);
    top += Math.max(height, cardHeight) + rowGap;
    return box;
  }

  function placeCard(node, column) {
    const box = { key: node.id, node, column, x: left(column), y: top, width: cardWidth, height: cardHeight };
    boxes.push((node.box = box));
    const beyond = placeAll(node.children, column + 1);
    if (beyond.length > 0) box.y = (middle(beyond[0]) + middle(beyond.at(-1)) - cardHeight) / 2;
    else top += cardHeight + rowGap;
    return box;
  }

  function placeAll(siblings, column) {
    const leaves = siblings.filter((node) => node.children.length === 0 && node.hops !== 0);
    const grouped = isDense && leaves.length > 1 ? leaves : [];
    const placed = siblings.filter((node) => !grouped.includes(node)).map((node) => placeCard(node, column));
    return grouped.length > 0 ? [...placed, placeGroup(grouped, column)] : placed;
  }

  // Sites to which no link is known stand beneath the rest, and apart from this agent's column.
  placeAll(roots.slice(0, 1), 0);
  placeAll(roots.slice(1), 1);
  return boxes;
}

const middle = (box) => box.y + box.height / 2;

/** One for all the links between two boxes. A main one joins a site to its parent. `forth` is from left to right. */
function makeLines(links, nodes, isDense) {
  const lines = new Map();
  for (const link of links) {
    const [from, to] = [nodes.get(link.from), nodes.get(link.to)];
    const isMain = to.parent === from || from.parent === to;
    // Branches often list each other as peers that neither dials.
    const isSpare = !isMain && !link.connected && from.children.length + to.children.length === 0;
    if (from.box === to.box || isSpare) continue;
    const isTurned = (from.box.column - to.box.column || from.box.y - to.box.y) > 0;
    const [start, end] = isTurned ? [to.box, from.box] : [from.box, to.box];
    const key = `${start.key} to ${end.key}`;
    const line = lines.get(key) ?? { key, start, end, links: [], forth: 0, back: 0, isMain: false, isUp: false };
    lines.set(key, line);
    line.links.push(link);
    line.isMain ||= isMain;
    if (!link.connected) continue;
    line.isUp = true;
    line[isTurned ? "back" : "forth"] += link.down_bits_per_second ?? 0;
    line[isTurned ? "forth" : "back"] += link.up_bits_per_second ?? 0;
  }
  return [...lines.values()].filter((line) => line.isMain || !isDense || isBusy(line));
}

const isBusy = (line) => Math.max(line.forth, line.back) >= format.IDLE_BITS_PER_SECOND * line.links.length;

/** The line's path `d`, and the place of its label. One that skips a column goes round the boxes there. */
function route({ start, end }, boxes) {
  const [x1, y1, x2, y2] = [start.x + start.width, middle(start), end.x, middle(end)];
  const bend = (xa, ya, xb, yb) => `C${(xa + xb) / 2} ${ya} ${(xa + xb) / 2} ${yb} ${xb} ${yb}`;
  if (start.column === end.column) {
    const [x, back] = [Math.max(x1, x2 + end.width) + 80, x2 + end.width];
    return { d: `M${x1} ${y1 + 12}C${x} ${y1} ${x} ${y2} ${back} ${y2 - 12}`, x: x - 20, y: (y1 + y2) / 2 };
  }
  const between = boxes.filter((box) => box.node && box.column > start.column && box.column < end.column);
  if (between.length === 0) {
    // Lines fan out from one point, so there is more room for their labels at the far end.
    const isFanned = start.node?.children.length > 3;
    const xb = isFanned ? Math.max(x2 - 104, x1 + 30) : x2;
    const label = isFanned ? { x: x2 - 56, y: y2 } : { x: (x1 + x2) / 2, y: (y1 + y2) / 2 };
    return { d: `M${x1} ${y1}${bend(x1, y1, xb, y2)}H${x2}`, ...label };
  }
  const side = y2 > y1 ? 1 : -1;
  const entry = y2 + side * 14;
  const obstacle = between.find((box) => Math.abs(middle(box) - entry) < box.height / 2 + 12);
  const lane = obstacle ? middle(obstacle) + side * (obstacle.height / 2 + (end.members ? 5 : 12)) : entry;
  const xa = Math.min(...between.map((box) => box.x));
  const xb = Math.max(...between.map((box) => box.x + box.width));
  const d = `M${x1} ${y1}${bend(x1, y1, xa, lane)}H${xb}${bend(xb, lane, x2, entry)}`;
  return { d, x: (xa + xb) / 2, y: lane };
}

function drawLine(line) {
  const kind = !line.isUp ? "broken" : isBusy(line) ? "busy" : "idle";
  const thickness = kind === "busy" ? Math.min(Math.max(Math.log10(line.forth + line.back) - 4, 2), 5) : 1.5;
  return h("g.line", { key: line.key, class: [kind, !line.isMain && "spare", line.back > line.forth && "turned"] },
    h("path", { d: line.d, "stroke-width": thickness.toFixed(1) }),
    kind === "busy" && h("path.flow", { d: line.d, "stroke-width": (thickness + 1).toFixed(1) }),
  );
}

function drawRate(line) {
  const { start, end, forth, back, x, y } = line;
  const arrows = start.column === end.column ? "↓↑" : "→←";
  const rate = `${format.rate(Math.max(forth, back))} ${arrows[forth >= back ? 0 : 1]}`;
  const [kind, text] = !line.isUp ? ["broken", "down"] : isBusy(line) ? ["busy", rate] : ["idle", "idle"];
  const width = kind === "busy" ? 100 : 44;
  return h("g.rate", { key: line.key, class: kind },
    h("title", null, describeLine(line)),
    h("rect", { x: x - width / 2, y: y - 10, width, height: 20, rx: 10 }),
    h("text", { x, y: y + 4 }, text),
  );
}

function describeLine({ links, forth, back }) {
  if (links.length > 1) {
    const up = links.filter((link) => link.connected).length;
    return `${up} of ${links.length} links are up\n${format.rate(forth)} out, ${format.rate(back)} back`;
  }
  const [link] = links;
  const ends = `${link.from_name} to ${link.to_name}`;
  if (!link.connected) return `${ends}: ${link.error ?? "not connected"}`;
  const rates = `${format.rate(link.down_bits_per_second ?? 0)}, and ${format.rate(link.up_bits_per_second ?? 0)} back`;
  return `${ends}: ${rates}\n${format.quality(link)}`;
}

function shorten(text, length) {
  const characters = [...text];
  return characters.length > length ? `${characters.slice(0, length - 1).join("")}…` : text;
}

function drawNode(node, x, y, ...content) {
  const label = `${node.name}: ${node.state}`;
  const props = {
    key: node.id,
    class: [format.tone(node.state), node.isDimmed && "dimmed"],
    href: node.site && siteAddress(node.id),
    transform: `translate(${x} ${y})`,
    "aria-label": label,
  };
  const tip = [label, ...(node.row?.reasons ?? [])].join("\n");
  return h(node.site ? "a.node" : "g.node", props, h("title", null, tip), content);
}

function drawCard({ node, x, y, width, height }) {
  const fraction = node.site?.presence === "online" ? (node.row?.progress.fraction ?? 1) : 1;
  const note = fraction < 1 ? format.percent(fraction) : node.site?.is_self && "here";
  const [centre, letters] = [height / 2, Math.floor((width - 58) / 8.5)];
  return drawNode(node, x, y,
    h("rect.plate", { width, height, rx: 10 }),
    h("circle", { cx: 26, cy: centre, r: 14 }),
    glyph(format.tone(node.state), { x: 18, y: centre - 8, width: 16, height: 16 }),
    h("text.title", { x: 49, y: centre - 3 }, shorten(node.name, letters)),
    h("text.note", { x: 49, y: centre + 13 }, format.joined(format.sentence(node.state), note)),
    fraction < 1 && h("rect.done", { x: 10, y: height - 4, width: (width - 20) * fraction, height: 3, rx: 1.5 }),
  );
}

function drawGroup({ key, members, across, x, y, width, height }, chip) {
  const drawMember = (node, index) =>
    drawNode(node,
      x + PADDING + (index % across) * (chip.width + chip.gap),
      y + PADDING + Math.floor(index / across) * (chip.height + chip.gap),
      h("rect.chip", { width: chip.width, height: chip.height, rx: 5 }),
      glyph(format.tone(node.state), { x: 4, y: (chip.height - 12) / 2, width: 12, height: 12 }),
      chip === CHIP && h("text.small", { x: 20, y: 15 }, shorten(node.name, 13)),
    );
  return h("g", { key },
    h("rect.group", { x, y, width, height, rx: 10 }),
    members.map(drawMember),
    h("text.note", { x: x + PADDING + 1, y: y + height - PADDING }, shorten(caption(members), Math.floor(width / 6.4))),
  );
}

/** Such as `24 sites · failed: acre · 3 working`: those in trouble are named if they are few. */
function caption(members) {
  const states = [...new Set(members.map((node) => node.state))].sort((a, b) => format.rank(a) - format.rank(b));
  const parts = states.map((state) => {
    const names = members.filter((node) => node.state === state).map((node) => node.name);
    const isNamed = format.rank(state) < format.rank("working") && names.length <= 3;
    return isNamed ? `${state}: ${names.join(", ")}` : `${names.length} ${state}`;
  });
  return format.joined(format.count(members.length, "site"), ...parts);
}
