// Membership of the fleet: inviting a new site, and revoking one or taking that back.

import * as api from "./api.js";
import { Task, announce, badge, button, card, cell, confirm, detail, empty, field, form, h } from "./dom.js";
import { heading, input, muted, notice, select, siteLink, table } from "./dom.js";
import * as format from "./format.js";
import { drawPolicyState } from "./site.js";

const LIFETIMES = [["3600", "1 hour"], ["86400", "1 day"], ["604800", "1 week"]];
const ID_CHARACTERS_SHOWN = 12;

export function sitesView(app) {
  const wanted = { name: "", shares: "", addresses: "", lifetime: "86400", mayWrite: false };
  const filter = { text: "" };
  const [inviteTask, revokeTask] = [new Task(), new Task()];
  let invitation = null;

  const invite = () =>
    inviteTask.run(async () => {
      const name = wanted.name.trim();
      invitation = null;
      const answer = await api.post("invitations", {
        name,
        shares: list(wanted.shares),
        addresses: list(wanted.addresses),
        expires_seconds: Number(wanted.lifetime),
        may_write: wanted.mayWrite,
      });
      invitation = { ...answer, name };
      wanted.name = "";
    });

  async function revoke(site, undo) {
    const question = undo
      ? { title: `Let ${site.name} back in?`, body: "Its key is accepted again.", verb: "Undo revocation" }
      : {
        title: `Revoke ${site.name}?`,
        body: "Its key is refused from now on, so it gets nothing new. It keeps the files that it has.",
        verb: "Revoke",
        isDangerous: true,
      };
    if (!(await confirm(question))) return;
    await revokeTask.run(async () => {
      announce((await api.post("revocations", { site: site.id, undo })).message);
      await app.reload();
    });
  }

  function draw() {
    return [
      heading("Sites", "Who belongs to the fleet."),
      app.hint("admin", "Inviting and revoking sites"),
      drawInviting(),
      drawMembers(),
    ];
  }

  function drawInviting() {
    const allowed = app.needs("admin");
    const published = (app.fleet.sites[0].shares ?? []).filter((share) => share.role === "origin");
    const example = published.slice(0, 2).map((share) => share.name).join(", ");
    const onchange = (event) => (wanted.mayWrite = event.target.checked);
    const mayWrite = h("input", { type: "checkbox", checked: wanted.mayWrite, onchange, ...allowed });
    return card("Invite a site", null,
      form(invite,
        h("div.fields", null,
          field("Name", input(wanted, "name", { required: true, ...allowed })),
          field("Shares (optional)", input(wanted, "shares", { placeholder: example, ...allowed })),
          field("Addresses to dial (optional)", input(wanted, "addresses", { placeholder: "host:4747", ...allowed })),
          field("Valid for", select(LIFETIMES, wanted.lifetime, (it) => (wanted.lifetime = it), allowed)),
          h("label.check", null, mayWrite, "May write"),
          h("button.primary", { type: "submit", ...allowed }, "Invite"),
        ),
      ),
      inviteTask.drawError(),
      invitation && app.may("admin") && drawInvitation(invitation),
    );
  }

  function drawMembers() {
    const text = filter.text.trim().toLowerCase();
    const sites = app.fleet.sites.filter((site) =>
      [site.name, site.presence, ...(site.groups ?? [])].join("\n").toLowerCase().includes(text) || site.id === text);
    const search = { type: "search", placeholder: "Name or group", "aria-label": "Filter sites" };
    const columns = ["Site", "Presence", "Groups", "Policy", "Version", "Last heard", ""];
    return card("Members", input(filter, "text", search),
      revokeTask.drawError(),
      sites.length > 0 ? table(columns, sites.sort(format.byName).map(drawMember)) : empty("No site matches."),
    );
  }

  function drawMember(site) {
    const isRevoked = site.presence === "revoked";
    const control = button(isRevoked ? "Undo" : "Revoke", () => revoke(site, isRevoked), app.needs("admin"));
    const heard = site.heard_seconds == null ? format.NOTHING : `${format.span(site.heard_seconds)} ago`;
    return h("tr", { key: site.id },
      cell(siteLink(site), detail(h("code", { title: site.id }, site.id.slice(0, ID_CHARACTERS_SHOWN)))),
      cell(badge(site.presence)),
      cell(site.groups?.join(", ") || muted(format.NOTHING)),
      cell(drawPolicyState(site, app.fleet.policy_version)),
      cell(site.version ?? muted(format.NOTHING)),
      h("td.figure", null, heard),
      h("td.controls", null, site.is_self ? muted("this agent") : control),
    );
  }

  return { draw };
}

/** `undefined` if it is empty, which leaves the choice to the agent. */
function list(text) {
  const items = text.split(/[\s,]+/).filter(Boolean);
  return items.length > 0 ? items : undefined;
}

function drawInvitation({ name, token, expires, shares, addresses }) {
  const command = `longhaul join ${token}`;
  // Browsers keep the clipboard from plain HTTP, except on loopback. The command is then left selected.
  const copy = async () => {
    getSelection().selectAllChildren(document.getElementById("invitation"));
    await navigator.clipboard?.writeText(command).then(() => announce("The command is copied."), () => {});
  };
  return notice("current",
    h("div.stack", null,
      h("p", null, "Run this at ", h("strong", null, name), ". It is a secret, and is not shown again."),
      h("div.copyable", null, h("pre.command", { id: "invitation" }, command), button("Copy", copy)),
      detail(format.joined(
        `Valid until ${format.moment(expires)}`,
        shares?.length > 0 && `shares: ${shares.join(", ")}`,
        addresses?.length > 0 && `dials ${addresses.join(", ")}`,
      )),
    ),
  );
}
