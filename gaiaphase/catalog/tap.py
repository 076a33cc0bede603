"""Running an asynchronous TAP query, with retries and a time limit on every step."""

import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import requests
import urllib3
from pyvo.dal import AsyncTAPJob, DALAccessError, DALQueryError

from gaiaphase.errors import GaiaphaseError
from gaiaphase.network import is_refusal, network_cause
from gaiaphase.version import __version__

ATTEMPTS = 4
FIRST_PAUSE = 0.5
"""Seconds before the second attempt or poll. Later pauses are longer."""
SILENCE = 60.0
"""Seconds without a byte after which a request counts as stalled."""

_FAILURES = (DALAccessError, requests.RequestException, urllib3.exceptions.HTTPError, ValueError)
_T = TypeVar("_T")


class _Session(requests.Session):
    """PyVO sends most requests without a time limit, and leaves their responses open."""

    def __init__(self, deadline: float) -> None:
        super().__init__()
        self.deadline = deadline
        self.responses: list[requests.Response] = []
        self.headers["User-Agent"] = f"gaiaphase/{__version__}"

    def send(self, request: requests.PreparedRequest, **options: object) -> requests.Response:
        limit = max(min(SILENCE, self.deadline - time.monotonic()), 0.1)
        options["timeout"] = (min(limit, 10), limit)
        self.responses.append(super().send(request, **options))  # type: ignore[arg-type]
        return self.responses[-1]

    def close(self) -> None:
        for response in self.responses:
            response.close()
        super().close()


def run_query(url: str, query: str, target: Path, *, max_rows: int, deadline: float) -> None:
    """Run `query` as a job of the TAP service at `url` and save its VOTable as `target`.

    The job is deleted from the server afterwards, also on failure or interruption.

    Raises
    ------
    GaiaphaseError
        If the query or the server fails, or `time.monotonic` passes `deadline`.
    """

    def attempt(step: Callable[[], _T]) -> _T:
        return _retried(step, url, deadline)

    with _Session(deadline) as session, warnings.catch_warnings(action="ignore"):
        job = attempt(lambda: AsyncTAPJob.create(url, query, maxrec=max_rows, session=session))
        try:
            pause = FIRST_PAUSE
            while (phase := attempt(lambda: _advance(job))) != "COMPLETED":
                if phase in ("ERROR", "ABORTED", "ARCHIVED"):
                    raise GaiaphaseError(f"{url}: the query failed: {_reason(job, phase)}")
                if time.monotonic() + pause > deadline:
                    raise _too_slow(url, f"the query is still {str(phase).lower()}")
                time.sleep(pause)
                pause = min(1.3 * pause, 10)
            result = job.result_uri or f"{job.url}/results/result"
            attempt(lambda: _download(session, result, target))
        finally:
            session.deadline = time.monotonic() + min(SILENCE, 3)
            with suppress(*_FAILURES):
                job.delete()


def _advance(job: AsyncTAPJob) -> str:
    """Start the job unless it has started, so that a lost answer does no harm; give its phase."""
    if job.phase == "PENDING":
        job.run()
    if not (phase := job.phase):
        raise ValueError("it describes no job")
    return str(phase)


def _reason(job: AsyncTAPJob, phase: str) -> str:
    try:
        job.raise_if_error()
    except DALQueryError as error:
        return " ".join(str(error).removeprefix("Query Error: ").split())[:500]
    except AttributeError:  # An error summary without a message.
        pass
    return f"its job is in the phase {phase}"


def _too_slow(url: str, state: str) -> GaiaphaseError:
    return GaiaphaseError(f"{url}: time is up and {state}; try later, or raise --timeout")


def _retried(step: Callable[[], _T], url: str, deadline: float) -> _T:
    tries = 0
    while True:
        try:
            return step()
        except _FAILURES as error:
            tries, pause, cause = tries + 1, FIRST_PAUSE * 3**tries, network_cause(error)
            if is_refusal(error):
                raise GaiaphaseError(f"{url}: refused the request: {cause}") from error
            if tries == ATTEMPTS:
                raise GaiaphaseError(f"{url}: failed {tries} times: {cause}") from error
            if time.monotonic() + pause > deadline:
                raise _too_slow(url, f"the last request failed ({cause})") from error
        time.sleep(pause)


def _download(session: _Session, url: str, target: Path) -> None:
    with session.get(url, stream=True) as response, target.open("wb") as stream:
        response.raise_for_status()
        # read1 returns what has arrived, so a trickle cannot outlast the deadline.
        while block := response.raw.read1(2**16, decode_content=True):
            stream.write(block)
            if time.monotonic() > session.deadline:
                raise _too_slow(url, "the stars are still arriving")
