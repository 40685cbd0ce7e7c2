"""A test of the page in Chromium, with a server of its own. Its script's argument is the program."""

import os
import re
import subprocess
import sys
import time
import unittest
import urllib.request
from pathlib import Path

import browsers
from playwright.sync_api import expect, sync_playwright

BINARY = sys.argv.pop(1)
# Once there is a `window.script`, the test answers in the server's place, and at its own pace.
LISTEN = """{
    const real = fetch;
    window.asked = [];
    window.fetch = async (path, options) => {
        if (path !== "page/answer") return real(path, options);
        const request = { body: JSON.parse(options.body), signal: options.signal };
        asked.push(request);
        if (!window.script) return real(path, options);
        const start = (stream) => {
            request.say = (event) => stream.enqueue(new TextEncoder().encode(`data: ${JSON.stringify(event)}\\n\\n`));
        };
        return new Response(new ReadableStream({ start }));
    };
}"""
TIMINGS = {"cache_n": 0, "prompt_n": 1, "predicted_n": 1, "predicted_per_second": 1}
END = {"timings": TIMINGS, "sources": [], "notices": [], "dropped": []}


class PageTest(unittest.TestCase):
    @classmethod
    def setUpClass(cls):
        playwright = sync_playwright().start()
        cls.addClassCleanup(playwright.stop)
        cls.browser = browsers.chromium(playwright)

    def setUp(self):
        self.url, self.server, self.errors = "http://127.0.0.1:0", None, []
        self.addCleanup(self.kill)

    def tearDown(self):
        self.page.context.close()
        self.assertEqual(self.errors, [])

    def start(self, *flags, **context):
        self.serve(*flags)
        self.page = self.browser.new_context(**context).new_page()
        self.page.on("pageerror", lambda error: self.errors.append(error))
        self.page.add_init_script(LISTEN)
        self.page.goto(self.url)
        self.alert = self.page.get_by_role("alert")
        self.question = self.page.get_by_label("Your message")
        return self.page

    def start_scripted(self, **context):
        self.start(**context).evaluate("window.script = true")
        return self.page

    def serve(self, *flags):
        """A later server has the port of the first."""
        self.kill()
        given = {"-c": "2048", "-n": "4", "--temp": "0"}.items()
        defaults = [word for pair in given if pair[0] not in flags for word in pair]
        port = self.url.rsplit(":")[-1]
        self.server = subprocess.Popen(
            [BINARY, "serve", "model.gguf", "--port", port, *defaults, *flags],
            env={**os.environ, "XDG_CACHE_HOME": str(Path("cache").resolve())},
            stderr=subprocess.PIPE,
            text=True,
        )
        said = next(line for line in self.server.stderr if "listening on" in line)
        self.url = said.split()[-1].rstrip("/")

    def kill(self):
        if self.server:
            with self.server:
                self.server.kill()

    def tokens_read(self):
        with urllib.request.urlopen(f"{self.url}/metrics") as reply:
            return float(re.search(rb"\n\S+:prompt_tokens_total (.*)", reply.read())[1])

    def click(self, name):
        browsers.button(self.page, name).last.click()

    def attach(self, **files):
        """Each file is named for its keyword, with `.txt`."""
        chosen = [
            {"name": f"{name}.txt", "mimeType": "text/plain", "buffer": contents}
            for name, contents in files.items()
        ]
        self.page.set_input_files("#file", chosen)

    def ask(self, text):
        browsers.ask(self.page, text)

    def answered(self, count=1):
        expect(self.page.locator(".note")).to_contain_text(["tokens a second"] * count)

    def requests(self):
        """Those for an answer, and not just for reading."""
        bodies = self.page.evaluate("asked.map(({ body }) => body)")
        return [body for body in bodies if "max_tokens" not in body]

    def eventually(self, condition):
        deadline = time.monotonic() + 60
        while not condition():
            self.assertLess(time.monotonic(), deadline)
            self.page.wait_for_timeout(20)

    def say(self, **event):
        """Adds to the answer that is under way."""
        open_one = "asked.findLast(({ signal, body }) => !signal.aborted && !('max_tokens' in body))"
        self.eventually(lambda: self.page.evaluate(f"Boolean({open_one})"))
        self.page.evaluate(f"event => {open_one}.say(event)", event)

    def reply(self, text, **end):
        self.say(text=text)
        self.say(end={**END, **end})
        expect(browsers.button(self.page, "Send")).to_be_enabled()
