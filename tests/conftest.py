import os
import shutil
import subprocess
import sys

import pytest
from hypothesis import settings

from tests.support.real_data import SHARED

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=30)
settings.load_profile("seeded")


def missing(reason):
    """Skip for want of something that is not ours to ship; in CI that is a failure."""
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)


@pytest.fixture(scope="session")
def shared():
    """The folder of other people's data files, which are read in place."""
    if not (SHARED / "gaia" / "INDEX.csv").is_file():
        missing("the real Gaia tables are not there; make data downloads them")
    return SHARED


@pytest.fixture(scope="session")
def unpublished(shared):
    """The same folder, if it also has the files that no public address serves."""
    if not (shared / "golden").is_dir():
        missing("the PARSEC isochrones and the output of the authors' program are not there")
    return shared


@pytest.fixture
def browser_page():
    """A Playwright page in headless Chromium, which notes its `errors` and its `requests`."""
    from playwright.sync_api import sync_playwright

    found = map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))
    executable = next(filter(None, found), None)
    if executable is None:
        missing("Chromium is not on the PATH")
    offline = [
        "--disable-gpu",
        "--disable-quic",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    ]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=executable, args=offline)
        page = browser.new_page(viewport={"width": 1200, "height": 900})
        page.errors, page.requests = [], []
        page.on("pageerror", lambda error: page.errors.append(str(error)))
        page.on("console", lambda line: line.type == "error" and page.errors.append(line.text))
        page.on("request", lambda request: page.requests.append(request.url))
        yield page
        browser.close()


@pytest.fixture
def cli(tmp_path):
    """Run the real command in a process of its own, in a scratch folder."""

    def run(*arguments, timeout=300):
        command = [sys.executable, "-m", "gaiaphase", *map(str, arguments)]
        return subprocess.run(
            command, cwd=tmp_path, capture_output=True, text=True, timeout=timeout
        )

    return run
