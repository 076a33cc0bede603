"""Plain words for the failures of HTTP requests."""

import re

import requests
import urllib3


def _request_error(error: Exception) -> BaseException:
    # PyVO wraps the error of the request.
    cause = getattr(error, "cause", None)
    return cause if isinstance(cause, Exception) else error


def network_cause(error: Exception) -> str:
    """One short phrase for why a request failed."""
    cause = _request_error(error)
    if isinstance(cause, requests.HTTPError) and cause.response is not None:
        with cause.response as response:
            text = " ".join(re.sub(r"<[^<>]*>", " ", response.text[:10_000]).split())[:200]
        return f"HTTP {response.status_code}" + (f": {text}" if text else "")
    if isinstance(cause, requests.exceptions.SSLError):
        return "its certificate cannot be verified"
    if isinstance(cause, requests.Timeout | TimeoutError) or "timed out" in str(cause):
        return "it stopped answering"
    if isinstance(cause, requests.ConnectionError):
        return "no connection"
    if isinstance(cause, requests.RequestException | urllib3.exceptions.HTTPError):
        return "the transfer broke off"
    return f"its answer cannot be understood: {str(cause)[:200]}"


def is_refusal(error: Exception) -> bool:
    """Whether the server refused the request, so that sending it again is of no use."""
    response = getattr(_request_error(error), "response", None)
    status = response.status_code if isinstance(response, requests.Response) else 0
    return 400 <= status < 500 and status not in (408, 429)
