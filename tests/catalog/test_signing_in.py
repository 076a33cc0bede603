"""`--user`: where the password comes from, and where it goes."""

import getpass
import logging
import sys
import traceback
from urllib.parse import quote_plus

import pytest

import gaiaphase
from gaiaphase.catalog.archive import ArchiveAccess
from gaiaphase.catalog.signing_in import PASSWORD_VARIABLE, Account
from gaiaphase.errors import GaiaphaseError, InputError
from gaiaphase.references.downloads import cache_folder
from tests.catalog.fetch_support import expected, start_server  # noqa: F401
from tests.catalog.tap_server import gaia_like

STARS = gaia_like(200, ra=(44, 46), dec=(-1, 1))
CONE = {"ra": 45.0, "dec": 0.0, "radius": 2.5}
PASSWORD = "pä55&w=rd+%"


@pytest.fixture
def server(start_server, monkeypatch, tmp_path):  # noqa: F811
    """Gives no usable answer to anyone who is not signed in."""
    monkeypatch.setenv(PASSWORD_VARIABLE, PASSWORD)
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    return start_server(STARS, waits=[], passwords={"ada": PASSWORD}, time_limit=-1)


def count(**options):
    return len(gaiaphase.fetch(**CONE | {"user": "ada"} | options))


def shows_password(text):
    return PASSWORD in text or quote_plus(PASSWORD) in text or "Authorization" in text


@pytest.mark.parametrize("source", ["environment", "netrc", "prompt"])
def test_the_password_is_sent_once_and_only_to_sign_in(server, monkeypatch, tmp_path, source):
    if source != "environment":
        monkeypatch.delenv(PASSWORD_VARIABLE)
    if source == "netrc":
        (tmp_path / "netrc").write_text(f"machine 127.0.0.1 login ada password {PASSWORD}\n")
    if source == "prompt":
        monkeypatch.setattr(sys.stdin, "isatty", lambda: True)
        monkeypatch.setattr(getpass, "getpass", lambda prompt: "ada at 127" in prompt and PASSWORD)
    assert count() == len(expected(STARS))
    assert [text.split()[1] for text in server.requests if shows_password(text)] == ["/login"]
    assert not server.sessions and not server.live_jobs()


def test_netrc_is_not_used_unasked_nor_for_another_host_or_user(server, monkeypatch, tmp_path):
    monkeypatch.delenv(PASSWORD_VARIABLE)
    server.time_limit, server.faults = None, {"status": [(302, f"{server.url}/async/0")]}
    for entry in ("default login ada", "machine localhost login ada", "machine 127.0.0.1 login bo"):
        (tmp_path / "netrc").write_text(f"{entry} password secret\n")
        with pytest.raises(InputError, match=f"no password was given.*{PASSWORD_VARIABLE}"):
            count()
    assert not server.requests
    assert count(user=None) == len(expected(STARS))
    assert not any(map(shows_password, server.requests))


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("wrong", "refused the name ada or its password"),
        ("netrc", "cannot be read as a .netrc file"),
        (404, "offers no way to sign in"),
        ("html", "sent an HTML page, so ada is not signed in"),
        (500, "time is up.*signing in gave HTTP 500"),
    ],
)
def test_a_failure_to_sign_in_is_named_without_the_password(
    server, monkeypatch, tmp_path, fault, message
):
    if fault == "wrong":
        server.passwords = {}
    elif fault == "netrc":
        monkeypatch.delenv(PASSWORD_VARIABLE)
        (tmp_path / "netrc").write_text(f"machine 127.0.0.1 login ada {PASSWORD}\n")
    server.faults, lines = {"login": [fault] * 999}, []
    with pytest.raises(GaiaphaseError, match=message) as caught:
        count(timeout=0.3, report=lines.append)
    assert not shows_password("".join([*traceback.format_exception(caught.value), *lines]))
    assert isinstance(caught.value, InputError) == (fault != 500) and not server.queries


@pytest.mark.parametrize("status", [302, 307])
def test_a_redirect_of_the_sign_in_is_not_followed(server, start_server, status):  # noqa: F811
    other = start_server(STARS)
    server.faults = {"login": [(status, f"http://localhost:{other.server_port}/login")]}
    with pytest.raises(InputError, match="redirects elsewhere"):
        count(tap_url=server.url)
    assert not other.requests


def test_the_cookie_does_not_follow_a_redirect_to_another_port(server, start_server):  # noqa: F811
    other = start_server(STARS, faults={"status": [404]})
    other.jobs.append({"phase": "PENDING", "error": "", "signed_in": False})
    server.faults = {"result": [(303, f"{other.url}/async/0")]}
    assert count(tap_url=server.url) == len(expected(STARS))
    assert len(other.requests) == 1 and "Cookie" not in other.requests[0]


def test_a_proxy_sees_no_password_that_is_meant_for_loopback(server, start_server, monkeypatch):  # noqa: F811
    proxy = start_server(STARS)
    monkeypatch.setenv("http_proxy", proxy.url.removesuffix("/tap"))
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)
    assert count(tap_url=server.url) == len(expected(STARS))
    assert not any(map(shows_password, proxy.requests))


@pytest.mark.parametrize(
    ("user", "url", "message"),
    [
        ("ada", "http://archive.invalid/tap", "only over HTTPS"),
        ("ada", "http://127.0.0.1.invalid/tap", "only over HTTPS"),
        ("ada", "https://ada:hunter2@archive.invalid/tap", "must hold no name or password"),
        ("ada:hunter2", "https://archive.invalid/tap", "takes only a name"),
        (" ", "https://archive.invalid/tap", "takes only a name"),
    ],
)
def test_what_would_expose_a_password_is_refused_with_the_options(user, url, message):
    with pytest.raises(InputError, match=message) as caught:
        ArchiveAccess.of(url, 1, user)
    assert "hunter2" not in str(caught.value)
    assert "hunter2" not in repr(Account("ada", "hunter2"))


def test_an_expired_session_is_renewed_and_its_job_kept(server):
    server.on_run = lambda _: len(server.jobs) == 1 and server.sessions.clear()
    assert count() == len(expected(STARS))
    assert len(server.jobs) == 2


@pytest.mark.parametrize("out", ["stars.csv", "sky"])
def test_a_signed_in_fetch_resumes_and_leaves_no_secret_behind(server, tmp_path, caplog, out):
    caplog.set_level(logging.DEBUG)
    server.phase, lines, cookies = "QUEUED", [], []
    options = CONE | {"user": "ada", "out": tmp_path / out, "report": lines.append}
    server.on_run = lambda _: cookies.extend(server.sessions)
    with pytest.raises(GaiaphaseError, match=r"time is up.*without --user") as caught:
        gaiaphase.fetch(**options, timeout=0.3)
    saved = [p for root in (tmp_path, cache_folder()) for p in root.rglob("*") if p.is_file()]
    text = "".join([*(p.read_text() for p in saved), caplog.text, *lines, str(caught.value)])
    assert "/async/0" in text and not shows_password(text) and cookies[0] not in text
    server.phase = None
    gaiaphase.fetch(**options)
    assert f"Picking up the job {server.url}/async/0" in lines
