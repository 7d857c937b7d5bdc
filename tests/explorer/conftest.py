import os
import shutil

import pytest
from selenium import webdriver

from tests.explorer.driving import Page, running_explorer
from tests.support import schemas
from tests.support.database import Database

CHROMIUM_FLAGS = (
    "--headless",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--disable-software-rasterizer",
    "--disable-extensions",
    "--disable-component-update",
    "--disable-smooth-scrolling",
    # These draw the browser's own controls as pages, which costs seconds.
    "--disable-features=WebUIOmniboxPopup,WebUIOmniboxAimPopup,InitialWebUI,PreloadTopChromeWebUI,BackForwardCache",
    # Its sandbox works neither for root nor in a chroot, and it opens only our own page.
    "--no-sandbox",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
)


@pytest.fixture(scope="package")
def explored(cluster, shared_connection):
    """A database apart, since the explorer lists all that is in it, and a test shuts it out."""
    shared_connection.run("CREATE DATABASE explored")
    shared_connection.run("ALTER DATABASE explored SET search_path = scratch, public")
    with Database(cluster.direct_dsn("explored")) as db:
        db.run("CREATE EXTENSION happi CASCADE; CREATE SCHEMA scratch")
        yield db
    shared_connection.run("DROP DATABASE explored WITH (FORCE)")


@pytest.fixture
def db(explored):
    yield explored
    schemas.empty(explored, "scratch")


@pytest.fixture(scope="package")
def explorer(explored):
    with running_explorer(explored.dsn) as explorer:
        yield explorer
        assert explorer.interrupt() == (0, "")


@pytest.fixture(scope="package")
def browser():
    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (chromium and driver):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs Debian's chromium and chromium-driver")
    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    for flag in CHROMIUM_FLAGS:
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as browser:
        yield browser


@pytest.fixture
def page(browser, explorer, db):
    page = Page(browser, explorer)
    page.emulate()
    yield page
    # A file of the same origin, which ends the page's requests and keeps the browser's process.
    browser.get(f"http://127.0.0.1:{explorer.port}/static/icon.svg")
    # A script's error, or a breach of the content security policy. A refused request is the tests' own doing.
    assert [entry for entry in browser.get_log("browser") if entry["source"] != "network"] == []
