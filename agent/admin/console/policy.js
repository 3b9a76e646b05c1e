// The policy as text: editing it, seeing what it would change at each site, applying it, and going back.

import * as api from "./api.js";
import { Task, announce, badge, button, card, cell, confirm, detail, empty, form, h, heading } from "./dom.js";
import { input, muted, notice, reveal, table } from "./dom.js";
import * as format from "./format.js";

const MIN_EDITOR_LINES = 16;
const NAMES_SHOWN = 12;
const CONTEXT_LINES = 2;
/** Beyond this many pairs of lines, a difference is shown as one block removed and one added. */
const MAX_COMPARED_PAIRS = 4_000_000;

export function policyView(app) {
  const task = new Task();
  const historyTask = new Task();
  /** The `text` being edited, and the policy that it is based on. */
  const draft = { base: null, text: "", comment: "" };
  /** The `preview` of a `text`. */
  let proposal = null;
  /** An old version, with its text. */
  let opened = null;

  const hasDraft = () => draft.base !== null && draft.text !== draft.base.text;
  const isOvertaken = () => draft.base.version !== app.policy.version;

  function discard() {
    Object.assign(draft, { base: app.policy, text: app.policy.text, comment: "" });
    [proposal, task.error] = [null, null];
  }

  function refresh() {
    if (!draft.base || (isOvertaken() && !hasDraft())) discard();
  }

  const preview = () =>
    task.run(async () => {
      const { text } = draft;
      proposal = null;
      proposal = { text, preview: await api.post("policy/preview", { text }) };
      reveal("Preview");
    });

  const apply = () =>
    task.run(async () => {
      const { text } = proposal;
      try {
        const comment = draft.comment.trim() || undefined;
        const { version } = await api.put("policy", { text, base_version: draft.base.version, comment });
        Object.assign(draft, { base: { version, text }, comment: "" });
        announce(`Policy version ${version} is saved.`);
      } catch (error) {
        if (error.status !== 409) throw error;
      }
      // After a 409, this brings the newer version, and the editor says what has changed.
      await app.reload();
      proposal = null;
    });

  const open = (version) =>
    historyTask.run(async () => {
      opened = opened?.version === version ? null : await api.get(`policy/${version}`);
    });

  const rollBack = (version) =>
    historyTask.run(async () => {
      const { text } = await api.get(`policy/${version}`);
      const effect = drawPreview(await api.post("policy/preview", { text }));
      const body = [h("p", null, "Its text is saved as a new version, and sent to the sites."), effect];
      if (!(await confirm({ title: `Roll back to version ${version}?`, body, verb: "Roll back" }))) return;
      const answer = await api.post("policy/rollback", { version });
      announce(`Rolled back to version ${version}, as version ${answer.version}.`);
      opened = null;
      await app.reload();
    });

  function draw() {
    const isPreviewed = proposal?.text === draft.text && !isOvertaken();
    return [
      heading("Policy", rollout(app.fleet, app.policy.version)),
      app.hint("editor", "Changing the policy"),
      h("div.split", null,
        h("div.stack", null, drawEditor(), isPreviewed && drawProposal(proposal.preview, draft, apply)),
        drawHistory(),
      ),
    ];
  }

  function drawEditor() {
    const lines = Math.max(draft.text.split("\n").length, MIN_EDITOR_LINES);
    const text = h("textarea", {
      value: draft.text,
      oninput: (event) => (draft.text = event.target.value),
      rows: lines + 1,
      wrap: "off",
      spellcheck: "false",
      autocapitalize: "off",
      readonly: !app.may("editor"),
      placeholder: "# The policy is empty.",
      "aria-label": "Policy text",
    });
    const numbers = Array.from({ length: lines }, (_, index) => index + 1).join("\n");
    return card("Text", muted(hasDraft() ? "Draft, not yet applied" : "TOML"),
      h("div.editor", null, h("div", null, h("pre", { "aria-hidden": "true" }, numbers), text)),
      isOvertaken() && hasDraft() && drawOvertaken(),
      task.drawError(),
      h("div.actions", null,
        button("Discard", discard, app.needs("editor", !hasDraft())),
        button("Preview", preview, { class: "primary", ...app.needs("editor", !hasDraft() || isOvertaken()) }),
      ),
    );
  }

  function drawOvertaken() {
    const { version, text, history } = app.policy;
    const keep = () => ([draft.base, proposal] = [app.policy, null]);
    return notice("warning",
      h("div.stack", null,
        h("p", null,
          h("strong", null, `${history[0]?.author ?? "Somebody"} has saved version ${version} since you began. `),
          "Your text would undo the changes below. Copy in those that should stay, or discard your draft.",
        ),
        drawDifference(draft.base.text, text),
        h("div", null, button("Go on with my text", keep)),
      ),
    );
  }

  function drawHistory() {
    const { history } = app.policy;
    return card("History", null,
      historyTask.drawError(),
      history.length > 0 ? h("ol.history", null, history.map(drawVersion)) : empty("No policy has been applied."),
    );
  }

  function drawVersion({ version, time, author, comment }) {
    const isOpen = opened?.version === version;
    const tools = [
      button("Compare", () => open(version), { "aria-expanded": String(isOpen) }),
      button("Roll back", () => rollBack(version), app.needs("editor")),
    ];
    return h("li", { key: `version ${version}`, "aria-label": `Version ${version}` },
      h("header", null,
        h("strong", null, `Version ${version}`),
        h("div.tools", null, version === app.policy.version ? badge("current", "In force") : tools),
      ),
      comment && h("p.prose", null, comment),
      detail(format.joined(format.moment(time), author)),
      isOpen && [detail("Rolling back would change:"), drawDifference(app.policy.text, opened.text)],
    );
  }

  return { draw, refresh, hasDraft };
}

function rollout({ sites }, version) {
  if (!version) return "One text that configures every site.";
  const reporting = sites.filter((site) => site.policy && site.presence !== "revoked");
  const applied = reporting.filter((site) => site.policy.applied === version);
  const refusing = reporting.filter((site) => site.policy.error);
  return format.joined(
    `Version ${version} is in force at ${applied.length} of ${format.count(reporting.length, "site")}`,
    refusing.length > 0 && `refused by ${someNames(refusing)}`,
  );
}

function someNames(sites) {
  const names = sites.slice(0, NAMES_SHOWN).map((site) => site.name).join(", ");
  return sites.length > NAMES_SHOWN ? `${names} and ${sites.length - NAMES_SHOWN} more` : names;
}

/** The last step of a change: its preview, a field for `draft.comment`, and the button that calls `apply`. */
export function drawProposal(preview, draft, apply) {
  return card("Preview", null,
    drawPreview(preview),
    form(apply,
      h("div.actions", null,
        input(draft, "comment", { class: "wide", placeholder: "Comment for the history", "aria-label": "Comment" }),
        h("button.primary", { type: "submit" }, "Apply"),
      ),
    ),
  );
}

/** What a policy would do. Sites at which it would do the same are shown together, and refusals first. */
function drawPreview({ version, warnings, sites }) {
  const affected = sites.filter((site) => site.error || site.changes.length > 0).sort(format.byName);
  const alike = new Map();
  for (const site of [...affected.filter((it) => it.error), ...affected.filter((it) => !it.error)]) {
    const effect = JSON.stringify([site.error, site.changes]);
    alike.set(effect, [...(alike.get(effect) ?? []), site]);
  }
  const refusals = affected.filter((site) => site.error).length;
  const changed = affected.length - refusals;
  const summary = `Version ${version} would change ${changed} of ${format.count(sites.length, "site")}`;
  return h("div.stack", null,
    h("p", null, summary, refusals > 0 && [", and ", h("strong", null, `${refusals} would refuse it`)], "."),
    warnings.map((warning) => notice("warning", warning)),
    [...alike.values()].map(drawEffect),
  );
}

function drawEffect(sites) {
  const [{ changes, error }] = sites;
  const value = (text) => cell(text == null ? muted("not set") : h("code.verbatim", null, text));
  const row = ({ key, before, after }) => h("tr", null, cell(h("code", null, key)), value(before), value(after));
  const all = h("details", null, h("summary", null, `All ${sites.length}`), sites.map((site) => site.name).join(", "));
  return h("div.effect.stack", null,
    h("h3", null, someNames(sites)),
    sites.length > NAMES_SHOWN && all,
    error && notice("failed", h("span.verbatim", null, error)),
    changes.length > 0 && table(["Key", "Before", "After"], changes.map(row)),
  );
}

function drawDifference(before, after) {
  if (before === after) return detail("Nothing: the texts are the same.");
  const lines = difference(before.split("\n"), after.split("\n"));
  const isNear = (index) =>
    lines.slice(Math.max(index - CONTEXT_LINES, 0), index + CONTEXT_LINES + 1).some(([sign]) => sign !== " ");
  const drawLine = ([sign, text], index) => {
    if (!isNear(index)) return index > 0 && isNear(index - 1) && h("div.muted", null, "  …");
    return h("div", { class: { "+": "added", "-": "removed" }[sign] }, `${sign} ${text}`);
  };
  return h("pre.difference", null, lines.map(drawLine));
}

/** `[sign, line]` for each line of both, by their longest common subsequence. */
function difference(old, fresh) {
  if (old.length * fresh.length > MAX_COMPARED_PAIRS) {
    return [...old.map((line) => ["-", line]), ...fresh.map((line) => ["+", line])];
  }
  const common = Array.from({ length: old.length + 1 }, () => new Uint16Array(fresh.length + 1));
  for (let a = old.length - 1; a >= 0; a--) {
    for (let b = fresh.length - 1; b >= 0; b--) {
      common[a][b] = old[a] === fresh[b] ? common[a + 1][b + 1] + 1 : Math.max(common[a + 1][b], common[a][b + 1]);
    }
  }
  const lines = [];
  for (let a = 0, b = 0; a < old.length || b < fresh.length; ) {
    if (old[a] === fresh[b]) {
      lines.push([" ", old[a++]]);
      b++;
    } else if (b === fresh.length || (a < old.length && common[a + 1][b] >= common[a][b + 1])) {
      lines.push(["-", old[a++]]);
    } else {
      lines.push(["+", fresh[b++]]);
    }
  }
  return lines;
}
