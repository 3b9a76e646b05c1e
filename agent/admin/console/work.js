// The jobs and conflicts of all sites, and the controls for those that this agent can act on.

import * as api from "./api.js";
import { Task, announce, badge, button, card, cell, confirm, detail, empty, h, heading, input } from "./dom.js";
import { muted, path, progressBar, siteLink, table } from "./dom.js";
import * as format from "./format.js";

const MAX_ROWS = 100;
const UNDER_WAY = ["queued", "running", "retrying"];

export function workView(app) {
  const filter = { text: "" };
  const [jobTask, conflictTask] = [new Task(), new Task()];

  const matches = (...words) => words.join("\n").toLowerCase().includes(filter.text.trim().toLowerCase());

  const steer = (job, verb) =>
    jobTask.run(async () => {
      const { state } = await api.post(`jobs/${encodeURIComponent(job.id)}/${verb}`);
      announce(`Job ${job.id}: ${state}.`);
      await app.reload();
    });

  async function resolve(conflict, keep) {
    const [copy, original] = [path(conflict.path), path(conflict.original)];
    const effect = keep === "copy" ? [copy, " replaces ", original] : [copy, " is removed, and ", original, " stays"];
    const body = h("p", null, effect, ", at every site. The other version cannot be recovered.");
    const verb = `Keep ${keep}`;
    if (!(await confirm({ title: "Resolve the conflict?", body, verb, isDangerous: true }))) return;
    await conflictTask.run(async () => {
      await api.post("conflicts/resolve", { share: conflict.share, path: conflict.path, keep });
      announce("The conflict is resolved.");
      await app.reload();
    });
  }

  function draw() {
    const search = { type: "search", placeholder: "Site, share, path or state", "aria-label": "Filter work" };
    return [
      heading("Work", "Jobs and conflicts at every site.", input(filter, "text", search)),
      app.hint("admin", "Steering jobs and resolving conflicts"),
      drawConflictsCard(),
      drawJobsCard(),
    ];
  }

  function drawJobsCard() {
    const all = app.fleet.sites.flatMap((site) => (site.jobs ?? []).map((job) => ({ site, job })));
    const found = all.filter(({ site, job }) => matches(site.name, job.id, job.share, job.target, job.state));
    const rank = ({ job }) => format.rank(job.state === "cancelled" ? "done" : job.state);
    found.sort((a, b) => Number(b.site.is_self) - Number(a.site.is_self) || rank(a) - rank(b));
    return card("Jobs", count(Math.min(found.length, MAX_ROWS), all.length),
      jobTask.drawError(),
      found.length > 0 ? drawJobs(found.slice(0, MAX_ROWS), drawJobControls) : empty("No jobs."),
      found.some(({ site }) => !site.is_self) && detail("Another site's jobs are run and cancelled at that site."),
    );
  }

  function drawJobControls({ site, job }) {
    if (!site.is_self) return null;
    const mayRun = job.state === "retrying" || (job.schedule != null && !UNDER_WAY.includes(job.state));
    // A run that is still to come can be called off only if the job does not repeat.
    const mayCancel = UNDER_WAY.includes(job.state) || (job.state === "scheduled" && job.schedule?.startsWith("at "));
    return [
      mayRun && button("Run now", () => steer(job, "run"), app.needs("admin")),
      mayCancel && button("Cancel", () => steer(job, "cancel"), app.needs("admin")),
    ];
  }

  function drawConflictsCard() {
    const { sites } = app.fleet;
    const found = sites
      .flatMap((site) => (site.conflicts ?? []).map((conflict) => ({ site, conflict })))
      .filter(({ site, conflict }) => matches(site.name, conflict.share, conflict.path, conflict.site));
    const rows = found.slice(0, MAX_ROWS).map(drawConflict);
    const columns = ["File, and its copy", "Share", "The copy is from", "Size", ""];
    return card("Conflicts", count(rows.length, format.sum(sites, (site) => site.conflict_count)),
      conflictTask.drawError(),
      rows.length > 0 ? table(columns, rows) : empty("No conflicts."),
    );
  }

  function drawConflict({ site, conflict }) {
    const here = app.fleet.sites[0].shares?.find((share) => share.name === conflict.share && share.origin === site.id);
    const isWritable = site.is_self || here?.writing?.may_write;
    const keep = (which) => button(`Keep ${which}`, () => resolve(conflict, which), app.needs("admin"));
    return h("tr", { key: JSON.stringify([site.id, conflict.share, conflict.path]) },
      h("td.prose", null, path(conflict.original), detail(path(conflict.path))),
      cell(conflict.share, detail("at ", siteLink(site))),
      h("td.figure", null, conflict.site, detail(format.moment(conflict.modified))),
      h("td.figure", null, conflict.is_folder ? "folder" : format.bytes(conflict.bytes)),
      h("td.controls", null, isWritable ? [keep("current"), keep("copy")] : muted(`Resolve it at ${site.name}`)),
    );
  }

  return { draw };
}

const count = (shown, total) => total > 0 && muted(shown < total ? `${shown} of ${format.number(total)}` : total);

/** A table of `{ site, job }`. With `drawControls`, it names the sites, and has a column for what that returns. */
export function drawJobs(entries, drawControls) {
  const pace = ({ priority, bits_per_second: bits }) => format.joined(priority, bits != null && format.limit(bits));
  const drawRow = ({ site, job }) =>
    h("tr", { key: `${site.id}/${job.id}` },
      drawControls && cell(siteLink(site), site.presence !== "online" && detail("when last heard")),
      h("td.prose", null, h("strong", null, job.id), detail(`${job.action} `, path(job.target))),
      cell(badge(job.state), detail(pace(job))),
      h("td.prose", null, drawOutcome(job)),
      h("td.figure", null, format.moment(job.next_run), job.schedule && detail(job.schedule)),
      drawControls && h("td.controls", null, drawControls({ site, job })),
    );
  const columns = ["Job", "State", "Progress, or last run", "Next run"];
  return table(drawControls ? ["Site", ...columns, ""] : columns, entries.map(drawRow));
}

function drawOutcome({ id, progress, reason, last }) {
  const why = reason ?? progress?.reason;
  if (progress) {
    const { fraction, left } = format.progress([{ ...progress, state: "running" }]);
    const bar = fraction !== null && progressBar(fraction, "working", `Progress of ${id}`);
    return [bar, detail(format.joined(left, why))];
  }
  if (!last) return why ?? muted("It has not run yet.");
  const outstanding = (last.outstanding ?? []).map((entry) => h("div", null, path(entry.path), `: ${entry.reason}`));
  return [
    why ?? last.error ?? `${format.count(last.files, "file")}, ${format.bytes(last.bytes)}`,
    detail(format.joined(last.result, format.moment(last.ended))),
    last.outstanding_count > 0 &&
      h("details", null, h("summary", null, `${format.number(last.outstanding_count)} outstanding`), outstanding),
  ];
}
