// The week as a grid of half hours: drawn for a site, and painted to change a scope's limits in the policy.
//
// A draft is the saved week and a list of strokes. A stroke replaces only the times that it covers, so whatever is
// not painted keeps its exact times, and a draft can be laid over a policy that somebody else has changed meanwhile.

import * as api from "./api.js";
import { Task, announce, button, card, confirm, detail, empty, field, h, heading, input, muted } from "./dom.js";
import { notice, reveal, segments, select } from "./dom.js";
import * as format from "./format.js";
import { drawProposal } from "./policy.js";

const DAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"];
const SLOTS = 48;
const SLOT_SECONDS = 1800;
const SHADES = 4;
const MIN_BITS_PER_SECOND = 16_000;
const UNITS = { "kbit/s": 1e3, "Mbit/s": 1e6, "Gbit/s": 1e9 };
const BRUSHES = [["rate", "Limit"], ["paused", "Paused"], ["unlimited", "Unlimited"]];
const MOVES = {
  ArrowLeft: [0, -1],
  ArrowRight: [0, 1],
  ArrowUp: [-1, 0],
  ArrowDown: [1, 0],
  Home: [0, -SLOTS],
  End: [0, SLOTS],
};

// Here a week is seven days, and a day is its stretches in order: `from` and `to` in seconds, and `limits`.

const limitsOf = (up, down, streams) => ({ up_bits_per_second: up, down_bits_per_second: down, streams });
const isSame = (a, b) => JSON.stringify(a) === JSON.stringify(b);
const strictest = (limits) => Math.min(limits.up_bits_per_second ?? Infinity, limits.down_bits_per_second ?? Infinity);

function parseTime(text) {
  const [hours, minutes, seconds = 0] = text.split(":").map(Number);
  return hours * 3600 + minutes * 60 + seconds;
}

function writeTime(seconds) {
  const parts = [Math.floor(seconds / 3600), Math.floor(seconds / 60) % 60, ...(seconds % 60 ? [seconds % 60] : [])];
  return parts.map(format.twoDigits).join(":");
}

function fromStretches(stretches) {
  const read = ({ from, to, up_bits_per_second: up, down_bits_per_second: down, streams }) =>
    ({ from: parseTime(from), to: parseTime(to), limits: limitsOf(up ?? null, down ?? null, streams ?? null) });
  const unlimited = [{ from: 0, to: SLOTS * SLOT_SECONDS, limits: limitsOf(null, null, null) }];
  return DAYS.map((day) => stretches.filter((stretch) => stretch.day === day).map(read).reduce(overlay, unlimited));
}

function toStretches(days) {
  const write = (day, { from, to, limits }) => ({ day, from: writeTime(from), to: writeTime(to), ...limits });
  return days.flatMap((stretches, index) => stretches.map((stretch) => write(DAYS[index], stretch)));
}

/** The day with `added` in the place of what was at its times, and equal neighbours joined. */
function overlay(day, added) {
  const before = day.filter((it) => it.from < added.from).map((it) => ({ ...it, to: Math.min(it.to, added.from) }));
  const after = day.filter((it) => it.to > added.to).map((it) => ({ ...it, from: Math.max(it.from, added.to) }));
  const joined = [];
  for (const stretch of [...before, added, ...after]) {
    if (isSame(joined.at(-1)?.limits, stretch.limits)) joined.at(-1).to = stretch.to;
    else joined.push({ ...stretch });
  }
  return joined;
}

/** A stroke is the rectangle between two cells. */
function paint(days, { start, end, limits }) {
  const [from, to] = [Math.min(start.slot, end.slot), Math.max(start.slot, end.slot) + 1];
  const isCovered = (day) => day >= Math.min(start.day, end.day) && day <= Math.max(start.day, end.day);
  const stretch = { from: from * SLOT_SECONDS, to: to * SLOT_SECONDS, limits };
  return days.map((stretches, day) => (isCovered(day) ? overlay(stretches, stretch) : stretches));
}

/** Gives the class for some limits: of the week's rates, a lower one is darker. */
function shading(days) {
  const rates = [...new Set(days.flat().map((it) => strictest(it.limits)))].filter((it) => it > 0 && it < Infinity);
  rates.sort((a, b) => b - a);
  return (limits) => {
    const rate = strictest(limits);
    if (rate === 0) return "paused";
    if (rate === Infinity) return limits.streams ? "shade-0" : "unlimited";
    return `shade-${rates.length === 1 ? 1 : Math.round((rates.indexOf(rate) / (rates.length - 1)) * (SHADES - 1))}`;
  };
}

const describe = ({ from, to, limits }) => `${writeTime(from)}–${writeTime(to)} ${format.limits(limits)}`;

/** `editor` has the `cursor` and the grid's `handlers`, and is `null` if the grid is only to be looked at. */
function drawGrid(days, editor) {
  const shade = shading(days);
  const percent = (seconds) => `${(seconds / (SLOTS * SLOT_SECONDS)) * 100}%`;
  // Stretches are drawn at their exact times, beneath the cells that take the pointer and the focus.
  const drawStretch = (stretch) =>
    h("div.stretch", {
      class: shade(stretch.limits),
      title: describe(stretch),
      style: { left: percent(stretch.from), width: percent(stretch.to - stretch.from) },
    }, h("span", null, format.limits(stretch.limits)));
  const drawCell = (day, slot) => {
    const [from, to] = [slot * SLOT_SECONDS, (slot + 1) * SLOT_SECONDS];
    const parts = days[day].filter((it) => it.from < to && it.to > from)
      .map((it) => describe({ ...it, from: Math.max(it.from, from), to: Math.min(it.to, to) }));
    const label = `${DAYS[day]} ${parts.join("; ")}`;
    const tabindex = editor.cursor.day === day && editor.cursor.slot === slot ? 0 : -1;
    const place = { "data-day": day, "data-slot": slot };
    return h("div.slot", { role: "gridcell", tabindex, title: label, "aria-label": label, ...place });
  };
  const drawDay = (stretches, day) =>
    h("div.day", { role: editor && "row" },
      h("span.day-name", { role: editor && "rowheader" }, DAYS[day]),
      h("div.track", null,
        h("div", { "aria-hidden": editor && "true" }, stretches.map(drawStretch)),
        editor && h("div.slots", null, Array.from({ length: SLOTS }, (_, slot) => drawCell(day, slot))),
      ),
    );
  const hours = Array.from({ length: 8 }, (_, index) => h("span", null, writeTime(index * 3 * 3600)));
  return h("div.week", { class: editor && "editable" },
    h("div.hours", { "aria-hidden": "true" }, hours),
    h("div", editor && { role: "grid", "aria-label": "The week in half hours", ...editor.handlers }, days.map(drawDay)),
  );
}

/** The exact times, with days that are alike together. */
function drawTimes(days) {
  const alike = new Map();
  days.forEach((stretches, day) => {
    const text = stretches.map(describe).join("\n");
    alike.set(text, [...(alike.get(text) ?? []), DAYS[day]]);
  });
  const entry = ([text, names]) => h("div", null, h("dt", null, names.join(", ")), h("dd.verbatim", null, text));
  return h("dl.times", null, [...alike].map(entry));
}

/** A week to look at, from the API's `stretches`. */
export function drawWeek(stretches) {
  const days = fromStretches(stretches);
  return [drawGrid(days, null), h("details", null, h("summary", null, "Exact times"), drawTimes(days))];
}

/** The brush's `limits`, or the `error` that keeps it from having any. */
function readBrush({ kind, rate, up, unit, streams }) {
  if (kind === "paused") return { limits: limitsOf(0, 0, null) };
  if (kind === "unlimited") return { limits: limitsOf(null, null, null) };
  const [downBits, upBits] = [rate, up.trim() || rate].map((text) => Math.round(Number(text) * UNITS[unit]));
  if (![downBits, upBits].every((bits) => Number.isSafeInteger(bits) && bits >= MIN_BITS_PER_SECOND)) {
    return { error: `A rate is a number, and at least ${format.limit(MIN_BITS_PER_SECOND)}.` };
  }
  if (!/^([1-9]\d{0,5})?$/.test(streams.trim())) return { error: "Streams are a whole number from 1 up." };
  return { limits: limitsOf(upBits, downBits, Number(streams) || null) };
}

/** Turns the pointer and the keys into strokes, and tells `onChange` of each change to them. */
function gridEditor(strokes, currentLimits, onChange) {
  const cursor = { day: 0, slot: 0 };
  /** The stroke that a drag, or the arrows with Shift, are still stretching. */
  let open = null;

  const clamp = (value, length) => Math.min(Math.max(value, 0), length - 1);

  function moveTo(grid, day, slot) {
    Object.assign(cursor, { day: clamp(day, DAYS.length), slot: clamp(slot, SLOTS) });
    grid.querySelector(`[data-day="${cursor.day}"][data-slot="${cursor.slot}"]`).focus({ preventScroll: true });
    if (!open) return;
    open.end = { ...cursor };
    onChange();
  }

  function begin() {
    const limits = currentLimits();
    open = limits && { start: { ...cursor }, end: { ...cursor }, limits };
    if (!open) return;
    strokes.push(open);
    onChange();
  }

  function undo() {
    open = null;
    if (strokes.pop()) onChange();
  }

  const finish = () => (open = null);
  const handlers = {
    onpointerdown(event) {
      const { day, slot } = event.target.dataset;
      if (event.button !== 0 || slot === undefined) return;
      event.preventDefault();
      event.currentTarget.setPointerCapture(event.pointerId);
      finish();
      moveTo(event.currentTarget, Number(day), Number(slot));
      begin();
    },
    onpointermove({ currentTarget: grid, pointerId, clientX, clientY }) {
      if (!open || !grid.hasPointerCapture(pointerId)) return;
      const [whole, track] = [grid, grid.querySelector(".track")].map((element) => element.getBoundingClientRect());
      const day = Math.floor(((clientY - whole.top) / whole.height) * DAYS.length);
      moveTo(grid, day, Math.floor(((clientX - track.left) / track.width) * SLOTS));
    },
    onpointerup: finish,
    onpointercancel: finish,
    onkeyup: (event) => event.key === "Shift" && finish(),
    onkeydown(event) {
      if (Object.hasOwn(MOVES, event.key) && !event.altKey) {
        if (!event.shiftKey) finish();
        else if (!strokes.includes(open)) begin();
        const [days, slots] = MOVES[event.key];
        moveTo(event.currentTarget, cursor.day + days, cursor.slot + slots);
      } else if (event.key === " " || event.key === "Enter") {
        begin();
        finish();
      } else if (event.key === "z" && (event.ctrlKey || event.metaKey)) {
        undo();
      } else {
        return;
      }
      event.preventDefault();
    },
  };
  return { cursor, handlers, undo };
}

export function scheduleView(app) {
  const brush = { kind: "rate", rate: "20", up: "", unit: "Mbit/s", streams: "" };
  const strokes = [];
  const draft = { timezone: null, isRemoving: false, comment: "" };
  const task = new Task();
  const editor = gridEditor(strokes, () => readBrush(brush).limits, edited);
  /** The `scope`'s `week` in a `policy`, and the `general` one for all sites; or the `error` that came instead. */
  let saved = null;
  let asked = null;
  /** The policy's `text` with the draft in it, and its `preview`. */
  let proposal = null;
  let wasOvertaken = false;

  const days = () => strokes.reduce(paint, fromStretches(saved.week.is_set ? saved.week.stretches : inherited()));
  const timezone = () => (draft.timezone ?? saved.week.timezone ?? "").trim() || null;
  const hasDraft = () => strokes.length > 0 || draft.timezone !== null || draft.isRemoving;
  const week = () => ({ timezone: timezone(), is_set: !draft.isRemoving, stretches: toStretches(days()) });
  const address = (scope) => `#/schedule/${encodeURIComponent(scope)}`;

  // A scope's limits replace the wider ones whole. So its first week starts from those, lest one stroke drop the rest.
  function inherited() {
    const reported = app.fleet.sites.find((site) => `site.${site.name}` === saved.scope)?.week;
    return reported?.length > 0 ? reported : saved.general.stretches;
  }

  function edited() {
    proposal = null;
    draft.isRemoving = false;
  }

  function discard() {
    strokes.length = 0;
    Object.assign(draft, { timezone: null, isRemoving: false, comment: "" });
    [proposal, wasOvertaken, task.error] = [null, false, null];
  }

  // A draft stays with its scope, whichever the address names.
  async function refresh(argument) {
    const scope = hasDraft() ? saved.scope : argument || (asked?.scope ?? "all");
    if (scope !== (argument || "all")) location.replace(address(scope));
    if (asked?.scope === scope && asked.policy.version === app.policy.version && !asked.error) return;
    const asking = (asked = { scope, policy: app.policy });
    try {
      const read = (scope) => api.post("policy/week", { text: asking.policy.text, scope });
      [asking.week, asking.general] = await Promise.all([read(scope), read("all")]);
    } catch (error) {
      asking.error = error.message;
    }
    if (asking !== asked || (asking.error && hasDraft())) return;
    if (saved?.scope !== scope) discard();
    [saved, proposal, wasOvertaken] = [asking, null, hasDraft()];
  }

  async function chooseScope(scope) {
    const question = { title: "Discard the draft?", body: `Your changes to ${saved.scope} have not been applied.` };
    if (hasDraft() && !(await confirm({ ...question, verb: "Discard", isDangerous: true }))) return;
    discard();
    location.hash = address(scope);
  }

  const preview = () =>
    task.run(async () => {
      const [base, sent] = [saved, week()];
      const { text } = await api.post("policy/edit-week", { text: base.policy.text, scope: base.scope, week: sent });
      const answer = await api.post("policy/preview", { text });
      if (base !== saved || !isSame(sent, week())) return;
      [proposal, wasOvertaken] = [{ text, preview: answer }, false];
      reveal("Preview");
    });

  const apply = () =>
    task.run(async () => {
      const comment = draft.comment.trim() || `${draft.isRemoving ? "Remove" : "Change"} the week of ${saved.scope}`;
      try {
        const answer = await api.put("policy", { text: proposal.text, base_version: saved.policy.version, comment });
        discard();
        announce(`Policy version ${answer.version} is saved.`);
      } catch (error) {
        if (error.status !== 409) throw error;
        [proposal, wasOvertaken] = [null, true];
      }
      await app.reload();
    });

  function draw() {
    const subtitle = "How much of their links the sites may use, by day and time.";
    if (!saved) return [heading("Schedule", subtitle), empty("Asking the agent…")];
    return [
      heading("Schedule", subtitle, select(scopes(), saved.scope, chooseScope, { "aria-label": "Scope" })),
      app.hint("editor", "Changing the schedule"),
      saved.error ? notice("failed", saved.error) : drawEditor(),
      proposal && drawProposal(proposal.preview, draft, apply),
    ];
  }

  function scopes() {
    const groups = Object.keys(app.policy.groups ?? {}).sort(format.compareNames);
    const sites = app.fleet.sites.filter((site) => site.presence !== "revoked").sort(format.byName);
    const choices = new Map([
      ["all", "All sites"],
      ...groups.map((name) => [`group.${name}`, `Group: ${name}`]),
      ...sites.map(({ name }) => [`site.${name}`, `Site: ${name}`]),
    ]);
    return [...choices.set(saved.scope, choices.get(saved.scope) ?? saved.scope)];
  }

  function drawEditor() {
    const mayEdit = app.may("editor");
    const shown = draft.isRemoving ? fromStretches(saved.scope === "all" ? [] : saved.general.stretches) : days();
    const remove = () => {
      discard();
      draft.isRemoving = true;
      return preview();
    };
    const unset = saved.scope === "all" ? "The policy sets no limits" : "Inherited: it has no limits of its own";
    const status = hasDraft() ? "Draft, not yet applied" : !saved.week.is_set && unset;
    return card(new Map(scopes()).get(saved.scope), status && muted(status),
      drawBrush(),
      drawGrid(shown, mayEdit ? editor : null),
      mayEdit && detail("Drag to paint, or move with the arrows: Space paints, Shift paints a block, Ctrl+Z undoes."),
      drawTimes(shown),
      wasOvertaken && notice("warning", "The policy has changed meanwhile. Your draft is kept: preview it again."),
      task.drawError(),
      h("div.actions", null,
        button("Remove these limits", remove, { class: "apart", ...app.needs("editor", !saved.week.is_set) }),
        button("Undo", editor.undo, app.needs("editor", strokes.length === 0)),
        button("Discard", discard, app.needs("editor", !hasDraft())),
        button("Preview", preview, { class: "primary", ...app.needs("editor", !hasDraft()) }),
      ),
    );
  }

  function drawBrush() {
    const allowed = app.needs("editor");
    const numeric = { class: "short", inputmode: "decimal", ...app.needs("editor", brush.kind !== "rate") };
    const units = Object.keys(UNITS).map((unit) => [unit, unit]);
    const oninput = (event) => {
      draft.timezone = event.target.value;
      edited();
    };
    const placeholder = (saved.scope !== "all" && saved.general.timezone) || "each site's own";
    const zone = { value: draft.timezone ?? saved.week.timezone ?? "", placeholder, oninput };
    const { error } = readBrush(brush);
    return [
      h("div.fields", null,
        h("div.field", null,
          h("span", null, "Paint with"),
          segments("Paint with", BRUSHES, brush.kind, (kind) => (brush.kind = kind), allowed),
        ),
        field("Rate", input(brush, "rate", numeric)),
        field("Up, if different", input(brush, "up", { ...numeric, placeholder: "the same" })),
        field("Unit", select(units, brush.unit, (unit) => (brush.unit = unit), { disabled: numeric.disabled })),
        field("Streams", input(brush, "streams", { ...numeric, placeholder: "any" })),
        field("Time zone", input(draft, "timezone", { ...zone, ...allowed })),
      ),
      error && notice("warning", error),
    ];
  }

  return { draw, refresh, hasDraft };
}
