// What the views are drawn with: descriptions of elements, the patching of the page to match them, and the parts
// that several views share.
//
// A string only ever becomes a text node or an attribute's value, so nothing from the API is read as markup.
// Elements are kept and changed in place, so that drawing again leaves focus, selection, scroll and typing alone.

import * as format from "./format.js";

const SVG = "http://www.w3.org/2000/svg";
const TEXT = "#text";
const ANNOUNCEMENT_MS = 6_000;

/** For each node that `render` has made, the description that it was last given. */
const drawn = new WeakMap();

/**
 * Describes an element. `selector` is a tag with any `.classes`. Of the `props`, `key` names it among siblings that
 * may move, `style` is an object, and `on…` are handlers, after which the page is drawn again. Children are
 * descriptions, strings, numbers or arrays of those; `null`, `undefined` and `false` stand for nothing.
 */
export function h(selector, props, ...children) {
  const [tag, ...classes] = selector.split(".");
  const names = [...classes, props?.class].flat().filter(Boolean).join(" ");
  return { tag, props: { ...props, class: names || null }, children };
}

/** Makes the children of `parent` match the descriptions. */
export function render(parent, ...children) {
  const old = new Map([...parent.childNodes].map((node) => [drawn.get(node)?.key, node]));
  const nodes = flatten(children, "", []).map((wanted) => {
    const found = old.get(wanted.key);
    old.delete(wanted.key);
    const node = found && drawn.get(found).tag === wanted.tag ? found : create(wanted.tag, parent);
    update(node, wanted);
    return node;
  });
  arrange(parent, nodes);
}

// A child without a key is known by its place, and gaps count, so one that comes or goes disturbs no other.
function flatten(children, prefix, found) {
  children.forEach((child, index) => {
    const key = `${prefix}/${index}`;
    if (Array.isArray(child)) flatten(child, key, found);
    else if (child?.tag) found.push({ ...child, key: child.props.key ? `${prefix}:${child.props.key}` : key });
    else if (child != null && child !== false) found.push({ tag: TEXT, text: String(child), key });
  });
  return found;
}

function create(tag, parent) {
  if (tag === TEXT) return document.createTextNode("");
  const isSvg = tag === "svg" || parent.namespaceURI === SVG;
  return isSvg ? document.createElementNS(SVG, tag) : document.createElement(tag);
}

function update(node, wanted) {
  const before = drawn.get(node)?.props ?? {};
  drawn.set(node, wanted);
  if (wanted.tag === TEXT) {
    if (node.data !== wanted.text) node.data = wanted.text;
    return;
  }
  render(node, ...wanted.children);
  for (const name of Object.keys({ ...before, ...wanted.props })) {
    setProp(node, name, wanted.props[name], before[name]);
  }
}

function setProp(element, name, value, before) {
  if (name === "key") return;
  if (name.startsWith("on")) {
    element[name] = value ? handle : null;
  } else if (name === "style") {
    for (const key of Object.keys({ ...before, ...value })) {
      if (value?.[key] !== before?.[key]) element.style.setProperty(key, value?.[key] ?? "");
    }
  } else if (name === "value" || name === "checked") {
    const isBeingEdited = element === document.activeElement && value === before;
    const isNew = before === undefined;
    if (isNew || (element[name] !== value && !isBeingEdited)) element[name] = value ?? "";
  } else if (value !== before) {
    if (value == null || value === false) element.removeAttribute(name);
    else element.setAttribute(name, value === true ? "" : value);
  }
}

function handle(event) {
  const result = drawn.get(this).props[`on${event.type}`](event);
  redraw();
  if (result instanceof Promise) result.finally(redraw);
}

// Moving a node drops its focus and selection, so the one that has either stays, and the others move round it.
function arrange(parent, nodes) {
  const present = [...parent.childNodes];
  if (present.length === nodes.length && present.every((node, index) => node === nodes[index])) return;
  const kept = new Set(nodes);
  for (const node of present) if (!kept.has(node)) node.remove();
  const holding = (inner) => nodes.find((node) => node.contains(inner));
  const fixed = parent.isConnected ? (holding(document.activeElement) ?? holding(getSelection().anchorNode)) : null;
  let next = parent.firstChild;
  for (const node of nodes) {
    if (node === next || node === fixed) next = node.nextSibling;
    else parent.insertBefore(node, next);
  }
}

let drawPage = () => {};
let isDrawDue = false;

export function drawWith(draw) {
  drawPage = draw;
}

/** Draws the page again, once, when the code now running has returned. */
export function redraw() {
  if (isDrawDue) return;
  isDrawDue = true;
  queueMicrotask(() => {
    isDrawDue = false;
    drawPage();
  });
}

/** The pixels that the content of a card as wide as the page has, for drawings whose text must not be scaled. */
export function cardWidth() {
  const margins = innerWidth > 720 ? 90 : 50;
  return Math.min(Math.max(document.body.clientWidth, 320), 1440) - margins;
}

/** Something that the user has asked of the agent. It runs once at a time, and keeps its error to be shown. */
export class Task {
  isBusy = false;
  error = null;

  async run(work) {
    if (this.isBusy) return;
    [this.isBusy, this.error] = [true, null];
    redraw();
    try {
      await work();
    } catch (error) {
      this.error = error.message;
    } finally {
      this.isBusy = false;
      redraw();
    }
  }

  drawError() {
    return this.error !== null && notice("failed", h("span.verbatim", null, this.error));
  }
}

/** Each has a shape of its own, so that colour is never the only sign. */
const GLYPHS = {
  current: "M3.5 8.5l3 3 6-7",
  working: "M8 3v9.5M4 8.5l4 4 4-4",
  waiting: "M5.5 3.5v9M10.5 3.5v9",
  failed: "M4 4l8 8M12 4l-8 8",
  offline: "M8 3a5 5 0 100 10A5 5 0 008 3M4.6 11.4l6.8-6.8",
  unknown: "M5.5 5.5a2.5 2.5 0 114 2C8.5 8.2 8 8.6 8 9.5M8 12.7v.1",
  scheduled: "M8 2.5a5.5 5.5 0 100 11 5.5 5.5 0 000-11M8 5.5V8l1.8 1.2",
  warning: "M8 3v6M8 12.7v.1",
};

export function glyph(tone, place) {
  const props = { viewBox: "0 0 16 16", width: 14, height: 14, "aria-hidden": "true", ...place };
  return h("svg.glyph", props, h("path", { d: GLYPHS[tone] }));
}

export function badge(state, label = format.sentence(state)) {
  const tone = format.tone(state);
  return h("span.badge", { class: tone }, glyph(tone), label);
}

export function notice(tone, ...content) {
  const role = tone === "failed" ? "alert" : "status";
  return h("div.notice", { class: tone, role }, glyph(tone), h("div", null, content));
}

/** A name that others have chosen. It is isolated, so that it cannot turn the text round it. */
export const path = (text) => h("bdi.path", null, text === "" ? "." : text);

export const siteAddress = (id) => `#/site/${encodeURIComponent(id)}`;
export const siteLink = (site) => h("a.name", { href: siteAddress(site.id) }, site.name);
export const muted = (...content) => h("span.muted", null, content);
export const detail = (...content) => h("div.detail", null, content);
export const empty = (...content) => h("p.empty", null, content);

export function heading(title, subtitle, ...tools) {
  const words = h("div", null, h("h1", null, title), h("p.muted", null, subtitle));
  return h("div.heading", null, words, h("div.tools", null, tools));
}

export function card(title, tools, ...content) {
  const head = h("header", null, h("h2", null, title), h("div.tools", null, tools));
  return h("section.card", { "aria-label": title }, head, content);
}

/** Scrolls to the card of that title, once it has been drawn. */
export function reveal(title) {
  const find = () => document.querySelector(`.card[aria-label="${title}"]`);
  requestAnimationFrame(() => find()?.scrollIntoView({ block: "nearest" }));
}

export function meter(fraction, tone, label) {
  const props = { class: tone, role: "progressbar", "aria-label": label, "aria-valuenow": Math.floor(fraction * 100) };
  return h("div.meter", props, h("div", { style: { width: `${fraction * 100}%` } }));
}

export function progressBar(fraction, tone, label, text = format.percent(fraction)) {
  return h("div.progress", null, meter(fraction, tone, label), h("span", null, text));
}

/** From `[term, value]` pairs, leaving out those that have no value. */
export function facts(...pairs) {
  const fact = ([term, value]) => h("div", { key: term }, h("dt", null, term), h("dd", null, value));
  return h("dl.facts", null, pairs.filter(([, value]) => value != null && value !== false).map(fact));
}

/** A column is its title, or its `th`. */
export function table(columns, rows) {
  const head = h("tr", null, columns.map((column) => (column.tag ? column : h("th", null, column))));
  return h("div.scroller", null, h("table", null, h("thead", null, head), h("tbody", null, rows)));
}

export const cell = (...content) => h("td", null, content);

export function field(label, control) {
  return h("label.field", null, h("span", null, label), control);
}

/** An input that shows and changes `object[name]`. */
export function input(object, name, props) {
  const oninput = (event) => (object[name] = event.target.value);
  return h("input", { autocomplete: "off", spellcheck: "false", value: object[name], oninput, ...props });
}

/** From `[value, label]` pairs. */
export function select(choices, value, choose, props) {
  const options = choices.map(([value, label]) => h("option", { key: `=${value}`, value }, label));
  return h("select", { value, onchange: (event) => choose(event.target.value), ...props }, options);
}

/** A row of buttons of which one is pressed, from `[value, label]` pairs. */
export function segments(label, choices, chosen, choose, props) {
  const segment = ([value, text]) =>
    button(text, () => choose(value), { "aria-pressed": String(value === chosen), ...props });
  return h("div.segments", { role: "group", "aria-label": label }, choices.map(segment));
}

export function button(label, onclick, props) {
  return h("button", { type: "button", onclick, ...props }, label);
}

export function form(submit, ...content) {
  const onsubmit = (event) => {
    event.preventDefault();
    return submit();
  };
  return h("form", { onsubmit }, content);
}

/** Asks before something that is hard to take back, and resolves to whether the user agreed. */
export function confirm({ title, body, verb, isDangerous = false }) {
  const dialog = document.body.appendChild(document.createElement("dialog"));
  dialog.setAttribute("aria-label", title);
  const buttons = [
    button("Cancel", () => dialog.close(), { autofocus: true }),
    button(verb, () => dialog.close("yes"), { class: isDangerous ? "danger" : "primary" }),
  ];
  render(dialog, h("h2", null, title), h("div.stack", null, body), h("div.actions", null, buttons));
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => {
      dialog.remove();
      resolve(dialog.returnValue === "yes");
    };
  });
}

/** Says for a moment that something has been done. */
export function announce(text) {
  const holder = document.getElementById("announcements").appendChild(document.createElement("div"));
  render(holder, glyph("current"), text);
  setTimeout(() => holder.remove(), ANNOUNCEMENT_MS);
}
