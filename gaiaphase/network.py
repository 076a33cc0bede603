"""Plain words for the failures of HTTP requests."""

import re

import requests
import urllib3


def network_cause(error: Exception) -> str:
    """One short phrase for why a request failed."""
    if isinstance(error, requests.HTTPError) and error.response is not None:
        with error.response as response:
            text = " ".join(re.sub(r"<[^<>]*>", " ", response.text[:10_000]).split())[:200]
        return f"HTTP {response.status_code}" + (f": {text}" if text else "")
    if isinstance(error, requests.exceptions.SSLError):
        return "its certificate cannot be verified"
    if isinstance(error, requests.Timeout | TimeoutError) or "timed out" in str(error):
        return "it stopped answering"
    if isinstance(error, requests.ConnectionError):
        return "no connection"
    if isinstance(error, requests.RequestException | urllib3.exceptions.HTTPError):
        return "the transfer broke off"
    return f"its answer cannot be understood: {str(error)[:200]}"


def is_refusal(error: Exception) -> bool:
    """Whether the server refused the request, so that sending it again is of no use."""
    response = getattr(error, "response", None)
    status = response.status_code if isinstance(response, requests.Response) else 0
    return 400 <= status < 500 and status not in (408, 429)


def is_unreachable(error: Exception) -> bool:
    """Whether no connection was made, as with a wrong address or without a network."""
    return any(isinstance(part, urllib3.exceptions.MaxRetryError) for part in error.args)
