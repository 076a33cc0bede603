"""Plain words for the failures of HTTP requests."""

import re

import requests
import urllib3


def network_cause(error: Exception) -> str:
    """One short phrase for why a request failed."""
    if isinstance(error, requests.HTTPError) and error.response is not None:
        with error.response as response:
            text = plain_text(response.text)
        return f"HTTP {response.status_code}" + (f": {text}" if text else "")
    if isinstance(error, requests.exceptions.SSLError):
        return "its certificate cannot be verified"
    if isinstance(error, requests.Timeout | TimeoutError) or "timed out" in str(error):
        return "it stopped answering"
    if isinstance(error, requests.ConnectionError):
        return "no connection"
    if isinstance(error, requests.RequestException | urllib3.exceptions.HTTPError):
        return "the transfer broke off"
    return str(error)[:300]


def plain_text(page: str) -> str:
    """The first words of a server's reply, without its markup."""
    markup = r"(?is)<(style|script)\b.*?</\1>|<[^<>]*>"
    return " ".join(re.sub(markup, " ", page[:10_000]).split())[:200]


def is_refusal(error: Exception) -> bool:
    """Whether the server refused the request, so that sending it again is of no use."""
    response = getattr(error, "response", None)
    status = response.status_code if isinstance(response, requests.Response) else 0
    return 400 <= status < 500 and status not in (408, 429)


def is_unreachable(error: Exception) -> bool:
    """Whether no connection was made, as with a wrong address or without a network."""
    return any(isinstance(part, urllib3.exceptions.MaxRetryError) for part in error.args)


def web_page(head: bytes) -> str | None:
    """What to call an answer that starts as an HTML page does, or None if it does not."""
    text = head[:10_000].decode(errors="replace")
    preamble = r"[\s\ufeff]*(?><\?xml[^>]*>\s*|<!--.*?-->\s*)*"
    if not re.match(rf"(?is){preamble}<(!doctype\s+html|html|head|body)\b", text):
        return None
    title = re.search(r"(?is)<title[^>]*>([^<]+)", text)
    return "an HTML page" + (f" titled {' '.join(title[1].split())[:100]!r}" if title else "")
