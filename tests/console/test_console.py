"""Drives the web console in headless Chromium, against the four agents of `longhaul demo --stay`.

It needs Playwright (`pip install playwright`), and `chromium` on the PATH:

    LONGHAUL=target/debug/longhaul python3 tests/console/test_console.py

If SCREENSHOTS names a folder, `Screenshots` saves each view there, in light and dark, from the demo of generated
files. The README's picture is its `overview-light.png`:

    LONGHAUL=target/debug/longhaul SCREENSHOTS=shots python3 tests/console/test_console.py Screenshots
"""

import json
import os
import re
import shutil
import subprocess
import tempfile
import threading
import unittest
import urllib.request
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any, ClassVar

from playwright.sync_api import Browser, ConsoleMessage, Locator, Page, expect, sync_playwright

SITES = ["haifa", "hq", "lisbon", "regional"]
DAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]
HOSTILE = "<img src=x onerror=alert(1)>"
TIMEOUT_SECONDS = 30
CHROMIUM_FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]

ODD_HOURS_POLICY = """\
[[all.bandwidth.window]]
days = "Mon-Fri"
from = "08:10"
to = "17:50"
rate = "20 Mbit/s"
"""


class Demo:
    """A running `longhaul demo --stay`."""

    def __init__(self, folder: Path | None) -> None:
        self.binary = os.environ.get("LONGHAUL", "")
        if not shutil.which(self.binary):
            raise RuntimeError(f"LONGHAUL must name the longhaul binary, but is {self.binary!r}")
        command = [self.binary, "demo", *([str(folder)] if folder else []), "--stay"]
        self.process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, text=True)
        said = self._read_until("Console", "Homes")
        self.address, self.token = said["Console"].split("#token=")
        self.home = Path(said["Homes"]) / "hq"

    def _read_until(self, *labels: str) -> dict[str, str]:
        said: dict[str, str] = {}
        watchdog = threading.Timer(2 * TIMEOUT_SECONDS, self.process.kill)
        watchdog.start()
        for line in self.process.stdout:
            label, _, value = line.strip().partition(": ")
            said[label] = value
            if said.keys() >= set(labels):
                break
        watchdog.cancel()
        # The demo would block on a full pipe.
        self.drain = threading.Thread(target=self.process.stdout.read, daemon=True)
        self.drain.start()
        if not said.keys() >= set(labels):
            self.stop()
            raise RuntimeError(f"the demo ended without printing {labels}; it said {said}")
        return said

    def stop(self) -> None:
        self.process.terminate()
        try:
            self.process.wait(TIMEOUT_SECONDS)
        finally:
            self.process.kill()
        self.drain.join(TIMEOUT_SECONDS)
        self.process.stdout.close()

    def run(self, *arguments: str) -> str:
        """Runs a command at headquarters."""
        command = [self.binary, "--home", str(self.home), *arguments]
        return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True, timeout=TIMEOUT_SECONDS).stdout

    def call(self, method: str, route: str, body: Any = None) -> Any:
        """Calls the API as the administrator."""
        headers = {"Authorization": f"Bearer {self.token}", "Content-Type": "application/json"}
        data = None if body is None else json.dumps(body).encode()
        request = urllib.request.Request(f"{self.address}api/v1/{route}", data, headers, method=method)
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(request, timeout=TIMEOUT_SECONDS) as response:
            return json.load(response)

    def policy(self) -> Any:
        return self.call("GET", "policy")

    def set_policy(self, text: str, comment: str = "Set by the test") -> int:
        return self.call("PUT", "policy", {"text": text, "comment": comment})["version"]

    def limits(self, scope: str, day: str) -> list[tuple[str, str, int | None]]:
        """The times and the down rate of each stretch of that day in the policy."""
        week = self.call("POST", "policy/week", {"text": self.policy()["text"], "scope": scope})
        return [(it["from"], it["to"], it["down_bits_per_second"]) for it in week["stretches"] if it["day"] == day]


class BrowserCase(unittest.TestCase):
    """Every test also fails on an error in the browser's console, a script's dialog, or a request to elsewhere."""

    browser: ClassVar[Browser]
    demo: ClassVar[Demo]

    @classmethod
    def start(cls, folder: Path | None) -> None:
        cls.demo = Demo(folder)
        cls.addClassCleanup(cls.demo.stop)
        chromium = shutil.which("chromium")
        if not chromium:
            raise RuntimeError("chromium is not on the PATH")
        playwright = cls.enterClassContext(sync_playwright())
        cls.browser = playwright.chromium.launch(executable_path=chromium, args=CHROMIUM_FLAGS)
        cls.addClassCleanup(cls.browser.close)
        expect.set_options(timeout=TIMEOUT_SECONDS * 1000)

    def setUp(self) -> None:
        self.context = self.browser.new_context(viewport={"width": 1280, "height": 860}, reduced_motion="reduce")
        self.context.set_default_timeout(TIMEOUT_SECONDS * 1000)
        self.addCleanup(self.context.close)
        self.problems: list[str] = []
        # Chromium logs each failed request as an error, so a test names those that it means to cause.
        self.expected_errors: list[str] = []
        self.page = self.context.new_page()
        self.page.on("console", self._note_message)
        self.page.on("pageerror", lambda error: self.problems.append(f"uncaught: {error}"))
        self.page.on("dialog", lambda dialog: (self.problems.append(f"dialog: {dialog.message}"), dialog.dismiss()))
        self.page.on("request", lambda request: self._note_address(request.url))
        self.page.add_init_script(
            "addEventListener('securitypolicyviolation', (event) => console.error(`CSP: ${event.violatedDirective}`))"
        )

    def tearDown(self) -> None:
        self.assertEqual(self.problems, [])

    def _note_message(self, message: ConsoleMessage) -> None:
        if message.type == "error" and not any(text in message.text for text in self.expected_errors):
            self.problems.append(f"{message.text} ({message.location['url']})")

    def _note_address(self, address: str) -> None:
        if not address.startswith(self.demo.address):
            self.problems.append(f"a request to {address}")

    def open(self, view: str = "Overview", token: str | None = None) -> Page:
        self.page.goto(f"{self.demo.address}#token={token or self.demo.token}")
        self.go_to(view)
        return self.page

    def go_to(self, view: str) -> None:
        tab = self.page.get_by_role("navigation").get_by_role("link", name=view)
        tab.click()
        expect(tab).to_have_attribute("aria-current", "page")
        expect(self.page.locator("main .card").first).to_be_visible()

    def go_to_site(self, name: str) -> None:
        self.go_to("Overview")
        self.card("Sites").get_by_role("link", name=name, exact=True).click()
        expect(self.page.get_by_role("heading", level=1)).to_contain_text(name)

    def card(self, title: str) -> Locator:
        return self.page.get_by_role("region", name=title, exact=True)

    def button(self, name: str) -> Locator:
        return self.page.get_by_role("button", name=name, exact=True)

    def agree(self, verb: str) -> None:
        self.page.get_by_role("dialog").get_by_role("button", name=verb).click()


class Console(BrowserCase):
    folder: ClassVar[Path]

    @classmethod
    def setUpClass(cls) -> None:
        cls.folder = Path(cls.enterClassContext(tempfile.TemporaryDirectory()))
        (cls.folder / "manual.txt").write_text("A manual.\n" * 1000)
        (cls.folder / f"{HOSTILE}.txt").write_text("The current version.\n")
        # The console names only files that need attention: a conflict copy, and a FIFO, which is skipped with a notice.
        (cls.folder / f"{HOSTILE}.conflict-haifa-1.txt").write_text("The copy.\n")
        os.mkfifo(cls.folder / f"{HOSTILE}.fifo")
        cls.start(cls.folder)
        cls.demo.run("publish", "demo", "--writers", "haifa")

    def set_policy(self, text: str = "", comment: str = "Set by the test") -> int:
        """The test's name makes the text a new one, whatever ran before."""
        return self.demo.set_policy(f"# {self.id()}\n{text}", comment)

    def slot(self, day: str, time: str) -> Locator:
        index = int(time[:2]) * 2 + int(time[3:]) // 30
        return self.page.locator(f'[data-day="{DAYS.index(day)}"][data-slot="{index}"]')

    def drag(self, start: Locator, end: Locator) -> None:
        start.hover()
        self.page.mouse.down()
        box = end.bounding_box()
        self.page.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2, steps=3)
        self.page.mouse.up()

    def choose_scope(self, scope: str, title: str) -> None:
        self.page.get_by_label("Scope").select_option(scope)
        expect(self.card(title)).to_be_visible()

    def preview_and_apply(self) -> None:
        version = self.demo.policy()["version"] + 1
        self.button("Preview").click()
        self.button("Apply").click()
        expect(self.page.get_by_text(f"Policy version {version} is saved.")).to_be_visible()

    def test_the_map_and_the_table_show_every_site_as_current(self) -> None:
        page = self.open()
        expect(page.get_by_role("heading", level=1)).to_have_text("All 4 sites are current")
        for name in SITES:
            expect(self.card("Map").get_by_role("link", name=f"{name}: current")).to_be_visible()
        expect(self.card("Sites").locator("tbody .name")).to_have_text(SITES)
        expect(self.card("Sites").locator("tbody .badge")).to_have_text(["Current"] * len(SITES))
        self.assertGreaterEqual(self.card("Map").locator(".line:not(.broken)").count(), len(SITES) - 1)

    def test_polling_leaves_typing_and_focus_alone(self) -> None:
        page = self.open()
        page.get_by_label("Filter sites").press_sequentially("lsbon")
        for _ in "sbon":
            page.keyboard.press("ArrowLeft")
        for _ in range(2):
            page.wait_for_event("requestfinished", lambda request: request.url.endswith("/fleet"))
        page.keyboard.type("i")
        expect(page.get_by_label("Filter sites")).to_have_value("lisbon")
        expect(self.card("Sites").locator("tbody .name")).to_have_text(["lisbon"])

    def test_the_console_says_when_the_agent_stops_answering(self) -> None:
        self.expected_errors.append("net::ERR_FAILED")
        page = self.open()
        page.route("**/api/v1/**", lambda route: route.abort())
        expect(page.get_by_role("alert")).to_contain_text("The agent did not answer")
        page.unroute("**/api/v1/**")
        expect(page.get_by_role("alert")).to_have_count(0)

    def test_hostile_names_stay_text_and_a_conflict_is_resolved(self) -> None:
        self.set_policy(comment=HOSTILE)
        page = self.open("Policy")
        expect(self.card("History")).to_contain_text(HOSTILE)
        expect(page.locator("img[onerror]")).to_have_count(0)
        self.go_to_site("hq")
        expect(self.card("Shares")).to_contain_text(f"{HOSTILE}.fifo")
        expect(page.locator("img[onerror]")).to_have_count(0)
        self.go_to("Work")
        self.button("Keep current").click()
        expect(page.get_by_role("dialog")).to_contain_text(f"{HOSTILE}.conflict-haifa-1.txt")
        expect(page.locator("img[onerror]")).to_have_count(0)
        self.agree("Keep current")
        expect(self.card("Conflicts")).to_contain_text("No conflicts.")
        self.assertEqual([path.read_text() for path in self.folder.glob("<*.txt")], ["The current version.\n"])

    def test_painting_the_grid_changes_the_policy_and_the_limit_of_the_site(self) -> None:
        self.set_policy()
        page = self.open("Schedule")
        self.choose_scope("site.haifa", "Site: haifa")
        page.get_by_label("Rate", exact=True).fill("7")
        self.drag(self.slot("Mon", "00:00"), self.slot("Sun", "23:30"))
        self.preview_and_apply()
        self.assertIn("haifa", self.demo.run("policy", "show"))
        for day in DAYS:
            self.assertEqual(self.demo.limits("site.haifa", day), [("00:00", "24:00", 7_000_000)])
        self.go_to_site("haifa")
        expect(self.card("Week")).to_contain_text("Now 7 Mbit/s")
        self.go_to_site("lisbon")
        expect(self.card("Week")).to_contain_text("Now unlimited")

    def test_painting_by_keyboard_keeps_the_exact_times_of_the_rest(self) -> None:
        self.set_policy(ODD_HOURS_POLICY)
        page = self.open("Schedule")
        page.get_by_label("Rate", exact=True).fill("5")
        self.slot("Mon", "00:00").focus()
        for key in ["ArrowDown", *["ArrowRight"] * 18, "Shift+ArrowRight", "ArrowDown", "Space", "Control+z"]:
            page.keyboard.press(key)
        self.preview_and_apply()
        night, evening = ("00:00", "08:10", None), ("17:50", "24:00", None)
        painted = [("08:10", "09:00", 20_000_000), ("09:00", "10:00", 5_000_000), ("10:00", "17:50", 20_000_000)]
        self.assertEqual(self.demo.limits("all", "Tue"), [night, *painted, evening])
        self.assertEqual(self.demo.limits("all", "Wed"), [night, ("08:10", "17:50", 20_000_000), evening])

    def test_the_first_week_of_a_site_starts_from_the_one_that_it_inherits(self) -> None:
        self.set_policy(ODD_HOURS_POLICY)
        self.open("Schedule")
        self.choose_scope("site.lisbon", "Site: lisbon")
        expect(self.card("Site: lisbon").locator(".times")).to_contain_text("17:50 20 Mbit/s")
        self.slot("Sun", "03:00").click()
        self.preview_and_apply()
        self.assertIn(("03:00", "03:30", 20_000_000), self.demo.limits("site.lisbon", "Sun"))
        self.assertEqual(self.demo.limits("site.lisbon", "Mon"), self.demo.limits("all", "Mon"))

    def test_rolling_back_restores_an_earlier_text(self) -> None:
        version = self.set_policy()
        earlier = self.demo.policy()["text"]
        page = self.open("Policy")
        page.get_by_label("Policy text").fill(ODD_HOURS_POLICY)
        self.preview_and_apply()
        self.assertIn("08:10", self.demo.run("policy", "show"))
        page.get_by_role("listitem", name=f"Version {version}", exact=True).get_by_text("Roll back").click()
        self.agree("Roll back")
        expect(page.get_by_label("Policy text")).to_have_value(earlier)
        self.assertNotIn("08:10", self.demo.run("policy", "show"))

    def test_a_mistake_in_the_policy_is_shown_and_cannot_be_applied(self) -> None:
        self.expected_errors.append("status of 400")
        page = self.open("Policy")
        page.get_by_label("Policy text").fill("[all")
        self.button("Preview").click()
        expect(page.get_by_role("alert")).to_contain_text("line 1")
        expect(self.button("Apply")).to_have_count(0)

    def test_a_draft_does_not_overwrite_what_another_has_saved_meanwhile(self) -> None:
        self.expected_errors.append("status of 409")
        page = self.open("Policy")
        page.get_by_label("Policy text").fill("# Mine\n")
        self.button("Preview").click()
        # The other's change lands while ours is on its way, so no poll can have given warning of it.
        page.route("**/api/v1/policy", lambda route: (self.set_policy("# Theirs\n"), route.continue_()), times=1)
        self.button("Apply").click()
        expect(self.card("Text").locator(".difference")).to_contain_text("+ # Theirs")
        expect(page.get_by_label("Policy text")).to_have_value("# Mine\n")
        self.assertIn("# Theirs", self.demo.policy()["text"])
        self.button("Go on with my text").click()
        self.preview_and_apply()
        self.assertEqual(self.demo.policy()["text"], "# Mine\n")

    def test_a_viewer_cannot_edit(self) -> None:
        self.expected_errors.append("status of 403")
        token = self.demo.run("token", "add", "watcher", "--role", "viewer").strip()
        before = self.demo.policy()
        page = self.open("Schedule", token)
        expect(page.get_by_text("Changing the schedule needs an editor token.")).to_be_visible()
        expect(page.get_by_role("gridcell")).to_have_count(0)
        expect(self.button("Paused")).to_be_disabled()
        self.go_to("Policy")
        expect(page.get_by_label("Policy text")).not_to_be_editable()
        self.go_to("Sites")
        expect(self.button("Invite")).to_be_disabled()
        expect(self.button("Revoke").first).to_be_disabled()
        status = page.evaluate(
            "import('./api.js').then((api) => api.put('policy', { text: '# Mine' })).catch((error) => error.status)"
        )
        self.assertEqual(status, 403)
        self.assertEqual(self.demo.policy(), before)

    def test_a_token_leaves_the_address_and_a_wrong_one_leads_to_signing_in(self) -> None:
        self.expected_errors.append("status of 401")
        page = self.page
        page.goto(f"{self.demo.address}#token=wrong")
        expect(page.get_by_role("heading", name="Sign in")).to_be_visible()
        self.assertEqual(page.url, self.demo.address)
        page.get_by_label("Token").fill(self.demo.token)
        page.keyboard.press("Enter")
        expect(page.locator(".role")).to_have_text("Admin")
        page.reload()
        expect(page.locator(".role")).to_have_text("Admin")
        self.assertEqual(self.context.cookies(), [])
        self.button("Sign out").click()
        expect(page.locator(".role")).to_have_text("Viewer")

    def test_inviting_a_site_shows_the_command_to_run_there(self) -> None:
        page = self.open("Sites")
        page.get_by_label("Name", exact=True).fill("eilat")
        page.get_by_label("Addresses to dial").fill("127.0.0.1:4747")
        self.button("Invite").click()
        expect(page.locator("#invitation")).to_have_text(re.compile(r"^longhaul join \S+$"))

    def test_a_page_of_another_origin_can_neither_read_nor_change_anything(self) -> None:
        server = ThreadingHTTPServer(("127.0.0.1", 0), BlankPage)
        threading.Thread(target=server.serve_forever, daemon=True).start()
        self.addCleanup(server.server_close)
        self.addCleanup(server.shutdown)
        self.set_policy("# First\n")
        self.set_policy("# Second\n")
        before = self.demo.policy()
        self.open()
        other = self.context.new_page()
        other.goto(f"http://127.0.0.1:{server.server_port}/")
        arguments = {"api": f"{self.demo.address}api/v1/", "token": self.demo.token}
        self.assertEqual(other.evaluate(CROSS_SITE_REQUESTS, arguments), [])
        with other.expect_response("**/policy/rollback") as posted:
            other.evaluate(CROSS_SITE_FORM, arguments)
        self.assertIn(posted.value.status, [401, 403])
        self.assertEqual(self.demo.policy(), before)


class BlankPage(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        self.send_response(200)
        self.send_header("Content-Type", "text/html")
        self.end_headers()
        self.wfile.write(b"<!doctype html><title>Another site</title><body>")

    def log_message(self, *_: Any) -> None:
        pass


# Gives the routes whose answers the page could read. Even a page that has the token must get none.
CROSS_SITE_REQUESTS = """async ({ api, token }) => {
  const headers = { Authorization: `Bearer ${token}`, "Content-Type": "application/json" };
  const attempts = [
    ["fleet", {}],
    ["fleet", { headers }],
    ["policy", { method: "PUT", headers, body: JSON.stringify({ text: "# From another site" }) }],
    ["policy/rollback", { method: "POST", headers, body: "{}" }],
    ["policy/rollback", { method: "POST", mode: "no-cors", credentials: "include", body: "{}" }],
  ];
  const read = [];
  for (const [route, options] of attempts) {
    const response = await fetch(api + route, options).catch(() => null);
    if (response && response.type !== "opaque") read.push(route);
  }
  return read;
}"""

CROSS_SITE_FORM = """({ api }) => {
  const form = Object.assign(document.createElement("form"), { method: "POST", action: `${api}policy/rollback` });
  document.body.appendChild(form).submit();
}"""


@unittest.skipUnless(os.environ.get("SCREENSHOTS"), "SCREENSHOTS names no folder")
class Screenshots(BrowserCase):
    @classmethod
    def setUpClass(cls) -> None:
        cls.start(None)

    def save(self, name: str) -> None:
        self.page.mouse.move(0, 0)
        for scheme in ["light", "dark"]:
            self.page.emulate_media(color_scheme=scheme)
            path = Path(os.environ["SCREENSHOTS"]) / f"{name}-{scheme}.png"
            self.page.screenshot(path=path, full_page=True, animations="disabled")

    def test_each_view_is_saved(self) -> None:
        self.open()
        expect(self.card("Map").locator(".rate.busy", has_text=re.compile(r"\d\d\.\d Mbit/s"))).to_have_count(2)
        self.save("overview")
        for view in ["Schedule", "Policy", "Work", "Sites"]:
            self.go_to(view)
            self.save(view.lower())
        self.go_to_site("haifa")
        expect(self.card("Throughput").get_by_role("img").first).to_be_visible()
        self.save("site")


if __name__ == "__main__":
    unittest.main()
