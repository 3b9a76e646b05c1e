// The console's frame: signing in, routing by the address's fragment, and polling the agent.
//
// A view is made once, so its drafts outlast a visit to another. It has `draw`, and may have `refresh`, which is
// called on arrival and after each poll, and `hasDraft`. `draw` and `refresh` are given the route's argument.

import * as api from "./api.js";
import { Task, button, drawWith, empty, field, form, h, input, notice, redraw, render } from "./dom.js";
import * as format from "./format.js";
import { overviewView } from "./overview.js";
import { policyView } from "./policy.js";
import { scheduleView } from "./schedule.js";
import { siteView } from "./site.js";
import { sitesView } from "./sites.js";
import { workView } from "./work.js";

const POLL_INTERVAL_MS = 2_000;
const ROLES = ["viewer", "editor", "admin"];
const TABS = { overview: "Overview", schedule: "Schedule", policy: "Policy", work: "Work", sites: "Sites" };

/** What the views know of the agent, and may ask of the frame. */
const app = {
  session: null,
  fleet: null,
  policy: null,

  may: (role) => ROLES.indexOf(app.session?.role) >= ROLES.indexOf(role),

  /** The props of a control that needs `role`, and may be disabled for another reason too. */
  needs(role, isDisabled = false) {
    return app.may(role) ? { disabled: isDisabled } : { disabled: true, title: `Needs an ${role} token` };
  },

  /** Says what is needed for `action`, unless the user has it. */
  hint(role, action) {
    const open = button("Sign in", openSignIn, { class: "link" });
    return !app.may(role) && h("p.hint", null, `${action} needs an ${role} token. `, open);
  },

  /** Reads everything again, as after a change. */
  reload: () => poll({ isThorough: true }),
};

const views = {
  overview: overviewView(app),
  site: siteView(app),
  schedule: scheduleView(app),
  policy: policyView(app),
  work: workView(app),
  sites: sitesView(app),
};

const signIn = { isOpen: false, isRequired: false, token: "", task: new Task() };
const contact = { answeredAt: null, error: null, polls: 0, timer: null };
let route = { name: "overview", argument: "" };
let overviewScroll = 0;

async function poll({ isThorough = false } = {}) {
  clearTimeout(contact.timer);
  const turn = ++contact.polls;
  let answers, failure;
  try {
    answers = await ask(isThorough || contact.error !== null);
  } catch (error) {
    failure = error;
  }
  // A later poll has begun, perhaps with another token, and has the last word.
  if (turn !== contact.polls) return;
  redraw();
  if (failure?.status === 401) return requireSignIn(failure);
  if (!document.hidden) contact.timer = setTimeout(poll, POLL_INTERVAL_MS);
  contact.error = failure?.message ?? null;
  if (failure) return;
  Object.assign(app, answers);
  contact.answeredAt = Date.now();
  signIn.isRequired = false;
  refreshView();
}

async function ask(isThorough) {
  const session = isThorough || !app.session ? await api.get("session") : app.session;
  const fleet = await api.get("fleet");
  const hasChanged = fleet.policy_version !== app.fleet?.policy_version;
  return { session, fleet, policy: isThorough || hasChanged ? await api.get("policy") : app.policy };
}

function refreshView() {
  if (app.fleet) views[route.name].refresh?.(route.argument)?.finally(redraw);
}

function requireSignIn(failure) {
  signIn.task.error = api.hasToken() ? failure.message : null;
  api.setToken(null);
  Object.assign(app, { session: null, fleet: null, policy: null });
  contact.error = null;
  signIn.isRequired = true;
  openSignIn();
}

function openSignIn() {
  signIn.isOpen = true;
  requestAnimationFrame(() => document.getElementById("token")?.focus());
}

function closeSignIn() {
  Object.assign(signIn, { isOpen: false, token: "" });
  signIn.task.error = null;
  return app.reload();
}

// Loading the page afresh also forgets what the views hold, such as an invitation.
function signOut() {
  api.setToken(null);
  location.reload();
}

function followAddress() {
  const token = /^#token=(.*)$/.exec(location.hash)?.[1];
  if (token !== undefined) {
    history.replaceState(null, "", location.pathname + location.search);
    api.setToken(decode(token) || null);
    closeSignIn();
  }
  const [, name, argument = ""] = location.hash.split("/");
  if (route.name === "overview") overviewScroll = scrollY;
  route = { name: Object.hasOwn(views, name) ? name : "overview", argument: decode(argument) };
  signIn.isOpen &&= signIn.isRequired && token === undefined;
  refreshView();
  draw();
  scrollTo(0, route.name === "overview" ? overviewScroll : 0);
}

function decode(text) {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

function draw() {
  const title = format.joined(TABS[route.name], app.session?.site, "longhaul");
  if (document.title !== title) document.title = title;
  render(document.getElementById("console"), h("div.top", null, drawBar(), drawOutage()), drawMain());
}

function drawMain() {
  if (signIn.isOpen) return h("main", { key: "sign-in" }, drawSignIn());
  if (!app.fleet) return h("main", { key: "loading" }, empty("Asking the agent…"));
  const props = { key: `${route.name}/${route.argument}`, class: contact.error !== null && "outdated" };
  return h("main", props, views[route.name].draw(route.argument));
}

function drawBar() {
  const here = route.name === "site" ? "overview" : route.name;
  const tab = ([name, label]) => h("a", { href: `#/${name}`, "aria-current": name === here && "page" }, label);
  const brand = [h("img", { src: "icon.svg", alt: "", width: 26, height: 26 }), "longhaul"];
  return h("header.bar", null,
    h("a.brand", { href: "#/overview", title: app.session && `Version ${app.session.version}` }, brand),
    h("nav", { "aria-label": "Views" }, Object.entries(TABS).map(tab)),
    app.session && drawSession(app.session),
  );
}

function drawSession({ site, role, token }) {
  const isLive = contact.error === null;
  return h("div.session", null,
    h("span.pulse", { class: isLive ? "current" : "failed" }, isLive ? `Live from ${site}` : `No answer from ${site}`),
    h("span.role", { title: token && `Token: ${token}` }, format.sentence(role)),
    api.hasToken() ? button("Sign out", signOut) : button("Sign in", openSignIn),
  );
}

function drawOutage() {
  if (contact.error === null) return null;
  const age = app.fleet && `What is shown is from ${format.moment(contact.answeredAt / 1000)}. `;
  const words = [h("strong", null, format.sentence(contact.error)), " ", age, "The console keeps trying."];
  return h("div.outage", null, notice("failed", words));
}

function drawSignIn() {
  const submit = () =>
    signIn.task.run(async () => {
      await api.signIn(signIn.token.trim());
      await closeSignIn();
    });
  return h("section.card.sign-in", null,
    h("h1", null, "Sign in"),
    h("p.muted", null, "To make a token, run this where the agent runs. The role is viewer, editor or admin."),
    h("pre.command", null, "longhaul token add NAME --role admin"),
    form(submit,
      field("Token", input(signIn, "token", { id: "token", type: "password", required: true })),
      signIn.task.drawError(),
      h("div.actions", null,
        button(signIn.isRequired ? "Try without a token" : "Cancel", closeSignIn),
        h("button.primary", { type: "submit" }, "Sign in"),
      ),
    ),
  );
}

drawWith(draw);
addEventListener("hashchange", followAddress);
addEventListener("resize", redraw);
addEventListener("beforeunload", (event) => {
  if (Object.values(views).some((view) => view.hasDraft?.())) event.preventDefault();
});
document.addEventListener("visibilitychange", () => {
  if (document.hidden) clearTimeout(contact.timer);
  else if (!signIn.isRequired) poll();
});
followAddress();
if (contact.polls === 0) poll();
