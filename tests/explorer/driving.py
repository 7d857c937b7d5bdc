"""The explorer as a process, and its page in a browser."""

import http.client
import json
import signal
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from typing import NamedTuple
from urllib.parse import parse_qs, urlencode, urlsplit

import pytest
from selenium.webdriver import ActionChains

from tests.support.database import wait_until

FORM = {"Content-Type": "application/x-www-form-urlencoded"}


class Reply(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    text: str

    @property
    def json(self):
        return json.loads(self.text)


class Explorer:
    def __init__(self, process):
        self.process = process
        self.address = process.stdout.readline().strip()
        assert self.address, process.stderr.read()
        parts = urlsplit(self.address)
        self.port, self.token = parts.port, parse_qs(parts.query)["token"][0]
        self.authorization = {"Authorization": f"Bearer {self.token}"}

    def send(self, method, path, body=None, headers=None):
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=120)
        connection.request(method, path, body, headers or {})
        return connection

    def request(self, *given, **options):
        with closing(self.send(*given, **options)) as connection:
            response = connection.getresponse()
            return Reply(response.status, response.headers, response.read().decode())

    def post(self, path, headers=None, **parameters):
        return self.request(
            "POST", path, urlencode(parameters, doseq=True), FORM | self.authorization | (headers or {})
        )

    def api(self, name, **parameters):
        reply = self.post(f"/api/{name}", **parameters)
        assert reply.status == 200, reply.text
        return reply.json

    def interrupt(self):
        """The exit status, and all else that it printed."""
        self.process.send_signal(signal.SIGINT)
        printed = self.process.communicate(timeout=60)
        return self.process.returncode, "".join(printed)


@contextmanager
def running_explorer(dsn):
    command = [sys.executable, "-m", "happi_pg", "ui", "--dsn", dsn, "--port", "0", "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield Explorer(process)
        finally:
            process.kill()


def sleepers(db):
    return db.value(
        "SELECT count(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep' AND datname = current_database()"
    )


class Page:
    def __init__(self, browser, explorer):
        self.browser, self.explorer = browser, explorer

    def open(self, **state):
        self.browser.get(f"{self.explorer.address}#{urlencode(state)}")

    def texts(self, selector):
        script = """return [...document.querySelectorAll(arguments[0])].filter((each) => each.checkVisibility())
                    .map((each) => (each.innerText ?? each.textContent).replace(/\\s+/g, " ").trim())"""
        return self.browser.execute_script(script, selector)

    def wait_for(self, selector, is_right):
        def look():
            # Each look costs the browser as much as a small query costs the server.
            return is_right(self.texts(selector)) or time.sleep(0.08)

        try:
            wait_until(look)
        except AssertionError:
            pytest.fail(f"{selector} shows {self.texts(selector)}")

    def text(self, selector):
        self.wait_for(selector, any)
        return " ".join(self.texts(selector))

    def expect(self, selector, texts):
        self.wait_for(selector, lambda shown: shown == texts)

    def expect_rows(self, *rows):
        self.expect("#rows tbody tr", list(rows))

    def find(self, selector):
        self.wait_for(selector, len)
        return self.browser.find_element("css selector", selector)

    def press(self, *keys):
        ActionChains(self.browser).send_keys(*keys).perform()

    def evaluate(self, expression):
        return self.browser.execute_script(f"return {expression}")

    def emulate(self, width=1120, scheme="light"):
        metrics = {"width": width, "height": 600, "deviceScaleFactor": 1, "mobile": False}
        self.browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
        features = [
            {"name": "prefers-color-scheme", "value": scheme},
            {"name": "prefers-reduced-motion", "value": "reduce"},
        ]
        self.browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": features})
