"""Signing in to a TAP service as ESA's archive expects it, and keeping the password safe."""

import getpass
import ipaddress
import netrc
import os
import sys
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import requests

from gaiaphase.errors import GaiaphaseError, InputError
from gaiaphase.network import is_refusal, web_page
from gaiaphase.version import __version__

PASSWORD_VARIABLE = "GAIAPHASE_PASSWORD"


class SignInFailed(GaiaphaseError):
    """The service did not let the user in, and asking again would not help."""


@dataclass(frozen=True)
class Account:
    """A user of a service. The password is left out when the account is printed."""

    user: str
    password: str = field(repr=False)


def check_user(user: str, url: str) -> None:
    """Refuse a name that cannot be right, or an address that a password must not be sent to."""
    parts = urlsplit(url)
    # Neither of these two messages repeats what was typed, since that may hold a password.
    if not user.strip() or ":" in user:
        raise InputError(
            f"--user: takes only a name; the password comes from {PASSWORD_VARIABLE}, "
            ".netrc or a prompt"
        )
    if "@" in parts.netloc or "\\" in parts.netloc:
        raise InputError("--tap-url: must hold no name or password when --user is given")
    if parts.scheme != "https" and not _is_loopback(parts.hostname or ""):
        raise InputError(f"--user: a password is sent only over HTTPS, and {url} does not use it")


def find_account(user: str, url: str) -> Account:
    """The user's account, with the password from the environment, `.netrc` or a prompt."""
    host = urlsplit(url).hostname or ""
    password = os.environ.get(PASSWORD_VARIABLE) or _from_netrc(user, host)
    # A notebook has no terminal, but puts its own prompt in the place of `getpass`.
    if not password and ((sys.stdin and sys.stdin.isatty()) or "ipykernel" in sys.modules):
        with suppress(EOFError):
            password = getpass.getpass(f"Password of {user} at {host}: ")
    if not password:
        raise InputError(
            f"--user {user}: no password was given; type it at a terminal, set "
            f"{PASSWORD_VARIABLE}, or add 'machine {host} login {user} password ...' to ~/.netrc"
        )
    return Account(user, password)


def _from_netrc(user: str, host: str) -> str | None:
    """Only an entry for this host and user counts. A `default` entry is for other services."""
    path = Path(os.environ.get("NETRC") or "~/.netrc").expanduser()
    try:
        login, _, password = netrc.netrc(path).hosts.get(host, ("", "", ""))
    except FileNotFoundError:
        return None
    except (OSError, ValueError, netrc.NetrcParseError):
        # The parser's own message quotes the file, and so may quote a password.
        raise InputError(f"{path}: cannot be read as a .netrc file") from None
    return password if login == user else None


def _origin(url: str) -> tuple[str, str | None, int]:
    parts = urlsplit(url)
    return parts.scheme, parts.hostname, parts.port or (443 if parts.scheme == "https" else 80)


def _is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"


class ArchiveSession(requests.Session):
    """The HTTP session with a TAP service, in which a password is sent by `sign_in` alone.

    A plain session would add the password in `.netrc` to every request, even over HTTP.
    """

    def __init__(self, url: str, account: Account | None) -> None:
        super().__init__()
        self.account, self._server = account, url.removesuffix("/tap")
        self.headers["User-Agent"] = f"gaiaphase/{__version__}"
        in_address = requests.utils.get_auth_from_url(url)
        self.auth = in_address if any(in_address) else lambda request: request
        if account and urlsplit(url).scheme != "https":
            self.trust_env = False  # A proxy would otherwise see a password meant for loopback.

    def send(self, request: requests.PreparedRequest, **options: Any) -> requests.Response:
        """A user's cookie goes only to the service's own scheme, host and port."""
        if self.account and _origin(request.url or "") != _origin(self._server):
            request.headers.pop("Cookie", None)
        return super().send(request, **options)

    def rebuild_auth(
        self, prepared_request: requests.PreparedRequest, response: requests.Response
    ) -> None:
        """Carry no credentials through a redirect, and look none up for the new address."""
        prepared_request.headers.pop("Authorization", None)

    def sign_in(self, timeout: tuple[float, float]) -> None:
        """Post the name and password, and keep the session's cookie. No redirect is followed.

        A passing failure raises one of the exceptions of `requests`, or `ValueError`. No message
        quotes the reply, because a server may repeat what it was sent.
        """
        if self.account is None:
            return
        address, user = f"{self._server}/login", self.account.user
        form = {"username": user, "password": self.account.password}
        self.cookies.clear()
        with self.post(address, form, allow_redirects=False, timeout=timeout) as reply:
            status = reply.status_code
        if status in (401, 403):
            raise SignInFailed(f"{address}: refused the name {user} or its password")
        if 300 <= status < 400:
            raise SignInFailed(f"{address}: redirects elsewhere, and no password is sent there")
        if is_refusal(requests.HTTPError(response=reply)):
            raise SignInFailed(f"{address}: offers no way to sign in (HTTP {status})")
        if status >= 400:
            raise ValueError(f"signing in gave HTTP {status}")
        if not self.cookies:
            sent = "an HTML page" if web_page(reply.content) else "no cookie"
            raise SignInFailed(f"{address}: sent {sent}, so {user} is not signed in")
        for cookie in self.cookies:
            cookie.secure = False  # `send` guards it, and a service on loopback needs it too.

    def sign_out(self) -> None:
        """End the session on the server, which would otherwise let it expire."""
        if self.account and self.cookies:
            with suppress(requests.RequestException):
                self.post(f"{self._server}/logout", allow_redirects=False, timeout=3).close()
