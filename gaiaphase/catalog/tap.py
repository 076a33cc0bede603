"""Asking a TAP service, through its failures, until a time limit.

A query is a generator that yields the seconds for which it has nothing to do, so that one thread
can tend several. PyVO is not used: it has no time limits, and rejects the dates of ESA's jobs.
"""

import hashlib
import re
import tempfile
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Self, TypeAlias, TypeVar
from urllib.parse import urljoin
from xml.etree import ElementTree

import requests
import urllib3

from gaiaphase.catalog.signing_in import Account, ArchiveSession, SignInFailed
from gaiaphase.errors import GaiaphaseError, InputError, os_errors
from gaiaphase.folders import write_file
from gaiaphase.network import is_refusal, is_unreachable, network_cause, plain_text, web_page
from gaiaphase.tables.formats.astropy_files import parse_votable

MIRROR_URL = "https://gaia.ari.uni-heidelberg.de/tap"
MAX_JOBS = 2
ATTEMPTS = 3
"""How often a synchronous query is sent, and how often one job's answer is read."""
RESULT_ATTEMPTS = 20
"""How often a finished job's result may give a bare server error. These take two minutes, after
which the result counts as lost; giving up sooner would cost a job's place in every brief outage."""
JOB_ATTEMPTS = 5
"""How many jobs one query gets. The query itself may be at fault, so there has to be an end."""
CONTACT_ATTEMPTS = 7
"""These take half a minute. An address that has not taken a connection by then is likely wrong."""
FIRST_PAUSE = 0.5
"""Seconds before the second attempt or poll. Later pauses are up to 64 times as long."""
SILENCE = 120.0
"""Seconds without a byte after which a request counts as stalled. ESA has answered after 80."""
REMINDER = 60.0
"""Seconds before the same reason for waiting is given again."""

_FAILURES = (requests.RequestException, urllib3.exceptions.HTTPError, ValueError)
_OUT_OF_TIME = re.compile(r"(?i)execution (time|duration)|time[ -]?out|timed out|time limit")
"""ESA says "Maximum execution time (60 s) reached. Job aborted.", or "Job timeout/aborted"."""
_LOST = re.compile(r"(?i)cannot find result")
"""What ESA says of a finished job when the disk for anonymous users was full."""
_T = TypeVar("_T")
Steps: TypeAlias = Generator[float, None, _T]


class QueryFailed(GaiaphaseError):
    """The service works, but gives no usable answer to this query."""


class OutOfTime(QueryFailed):
    """The service stopped the query for taking too long. A smaller one may succeed."""


class _BadAnswer(ValueError):
    """What came in place of an answer. It is worth asking for again, but only so many times."""

    def __init__(self, problem: str, attempts: int = ATTEMPTS) -> None:
        super().__init__(problem)
        self.attempts = attempts


class TapService:
    """A TAP service, and the jobs that we have there.

    Parameters
    ----------
    timeout
        Seconds from now, or from the last `renew`, after which waiting ends in an error.
    notes
        The folder in which the address of each job is noted until `release`, so that the same
        query of a later process picks the job up.
    report
        Is told what is being waited for.
    account
        Who signs in when the service is entered as a context. By default nobody does.
    """

    def __init__(
        self,
        url: str,
        timeout: float,
        notes: Path,
        report: Callable[[str], None],
        account: Account | None = None,
    ) -> None:
        self.url, self.timeout, self.notes, self.report = url, timeout, notes, report
        self.signed_in = account is not None
        self.key = short_hash(f"{account.user} {url}" if account else url)
        """Stands for the service and the user together, since limits and jobs go with both."""
        self.answers_directly = True
        """False once a synchronous query has met a limit that a job may not have."""
        self._jobs: dict[str, str] = {}
        self._told: dict[str, float] = {}
        self._job_list, self._reached = f"{url}/async", False
        self._session = ArchiveSession(url, account)
        self.renew()

    def __enter__(self) -> Self:
        try:
            result_of(self._persist(lambda: self._session.sign_in(self._patience())))
        except SignInFailed as error:
            self._session.close()
            raise InputError(str(error)) from None
        return self

    def __exit__(self, *_: object) -> None:
        self._session.sign_out()
        self._session.close()

    def renew(self) -> None:
        """Start the time limit afresh."""
        self._deadline = time.monotonic() + self.timeout

    def ask(
        self, query: str, read: Callable[[Path], _T], *, max_rows: int, quick: bool = False
    ) -> Steps[_T]:
        """What `read` makes of the answer, a VOTable. It raises `ValueError` at a damaged one.

        A `quick` query becomes a job only if it fails as a synchronous one. A job stays on the
        server until `release`. Raises `OutOfTime` if the service stops the job for its length.
        """
        if quick and self.answers_directly and not self.has_job(query):
            with suppress(QueryFailed):
                return (yield from self.ask_directly(query, read, max_rows=max_rows))
        for attempt in range(JOB_ATTEMPTS):
            try:
                return (yield from self._ask_as_job(query, read, max_rows))
            except OutOfTime:
                self.release(query)
                raise
            except QueryFailed as error:
                problem, accepted = str(error), self.has_job(query)
            self.release(query)
            if not accepted or attempt + 1 == JOB_ATTEMPTS:
                break
            yield self._wait(problem, FIRST_PAUSE * 4**attempt)
        raise QueryFailed(self.explain(problem))

    def ask_directly(self, query: str, read: Callable[[Path], _T], *, max_rows: int) -> Steps[_T]:
        """The same as a synchronous query, which waits in no queue, for a few attempts."""
        for attempt in range(ATTEMPTS):
            try:
                return self._get(f"{self.url}/sync", read, _form(query, max_rows))
            except _FAILURES as error:
                cause = network_cause(error)
                if cause.startswith("HTTP 408") or _OUT_OF_TIME.search(cause):
                    self.answers_directly = False
                if is_refusal(error) or not self.answers_directly or attempt + 1 == ATTEMPTS:
                    break
                yield self._wait(f"a request failed ({cause})", FIRST_PAUSE * 2**attempt)
        raise QueryFailed(self.explain(f"the query failed: {cause}"))

    def has_job(self, query: str) -> bool:
        """Whether this or an earlier process has left a job for a query."""
        return self._noted(self._note(query)) is not None

    def release(self, query: str) -> None:
        """Delete the job of a query, if it has one."""
        self._delete(self._note(query))

    def release_all(self) -> None:
        """Delete every job that this user is known to have at this service."""
        for name in {*self._jobs, *(note.name for note in self.notes.glob(f"{self.key}-*"))}:
            self._delete(self.notes / name)

    def explain(self, problem: str) -> str:
        """A message about a failure of the service, which names another one."""
        mirror = f". A mirror of ESA's archive is --tap-url {MIRROR_URL}"
        mirror += ", without --user" * self.signed_in
        return f"{self.url}: {problem}{mirror * (self.url != MIRROR_URL)}"

    def _ask_as_job(self, query: str, read: Callable[[Path], _T], max_rows: int) -> Steps[_T]:
        if job := self._noted(self._note(query)):
            self.report(f"Picking up the job {job}")
        else:
            job = yield from self._persist(lambda: self._create(query, max_rows))
            # Noted before it starts, so that no kill leaves a running job that is not known.
            self._jobs[self._note(query).name] = job
            with suppress(OSError, GaiaphaseError):
                self.notes.mkdir(parents=True, exist_ok=True)
                write_file(self._note(query), job)
        pause, damaged = FIRST_PAUSE, 0
        while True:
            try:
                state = yield from self._persist(lambda: self._advance(job, read))
            except _BadAnswer as error:
                state = str(error)
                if (damaged := damaged + 1) >= error.attempts:
                    raise QueryFailed(state) from error
            if not isinstance(state, str):
                return state[0]
            yield self._wait(state, pause)
            pause = min(1.3 * pause, 20 * FIRST_PAUSE)

    def _create(self, query: str, max_rows: int) -> str:
        with self._request("POST", self._job_list, _form(query, max_rows)) as reply:
            place = urljoin(reply.url, reply.headers.get("Location", "")).rstrip("/")
            page = None if reply.is_redirect else web_page(reply.content)
        if page:
            raise ValueError(f"it sent {page} in place of a job")
        if place.endswith("/async"):  # No redirection, or one to the service's new address.
            self._job_list = place
        if not re.fullmatch(r"https?://\S+/async/\S+", place):
            raise ValueError("its answer names no job")
        # Behind a proxy, a service may name its jobs with http, where our cookie does not go.
        plain = self._job_list.replace("https://", "http://", 1)
        return place.replace(f"{plain}/", f"{self._job_list}/", 1)

    def _advance(self, job: str, read: Callable[[Path], _T]) -> tuple[_T] | str:
        """Start a job if it has not started. Give its answer, or else what is being waited for."""
        try:
            phase, reason = self._get(job, _job_state)
        except _BadAnswer as error:
            raise ValueError(str(error)) from error  # The job itself may be well, so it is kept.
        if phase == "COMPLETED":
            return (self._result(job, read),)
        if phase in ("ERROR", "ABORTED", "ARCHIVED"):
            reason = reason or self._error_page(job)
            # The standard for jobs (UWS) has a service abort those that exceed its time limit.
            too_long = _OUT_OF_TIME.search(reason) or (phase == "ABORTED" and not reason)
            failure = OutOfTime if too_long else QueryFailed
            raise failure(f"the query failed: {reason or f'its job is in the phase {phase}'}")
        if phase == "PENDING":
            self._request("POST", f"{job}/phase", {"PHASE": "RUN"}).close()
        return f"the query is {'starting' if phase == 'PENDING' else phase.lower()}"

    def _result(self, job: str, read: Callable[[Path], _T]) -> _T:
        try:
            return self._get(f"{job}/results/result", read)
        except requests.HTTPError as error:
            if error.response is None or error.response.status_code != 500:
                raise
            cause = network_cause(error)
            if not _LOST.search(error.response.text):
                problem = f"the result of a finished job gives {cause}"
                raise _BadAnswer(problem, RESULT_ATTEMPTS) from error
            advice = "; its disk for anonymous users may be full, which --user avoids"
            raise QueryFailed(
                f"it lost the result of a job ({cause}){advice * (not self.signed_in)}"
            ) from error

    def _error_page(self, job: str) -> str:
        """The reason for a failure, where the job's own description gives none."""
        with suppress(*_FAILURES), self._request("GET", f"{job}/error", follow=True) as reply:
            return plain_text(reply.text)
        return ""

    def _persist(self, step: Callable[[], _T]) -> Steps[_T]:
        """Repeat a step until the service takes or refuses it."""
        attempts = 0
        while True:
            try:
                return step()
            except _BadAnswer:
                raise
            except _FAILURES as error:
                attempts, cause = attempts + 1, network_cause(error)
                if is_refusal(error):  # Also a job that has expired, for which a new one is made.
                    raise QueryFailed(f"refused the request: {cause}") from error
                if not self._reached and is_unreachable(error) and attempts >= CONTACT_ATTEMPTS:
                    raise GaiaphaseError(self.explain(cause)) from error
            pause = FIRST_PAUSE * 2 ** min(attempts - 1, 6)
            yield self._wait(f"a request failed ({cause})", pause)

    def _wait(self, state: str, pause: float) -> float:
        """Say what is being waited for, and give the pause that the time limit leaves."""
        now = time.monotonic()
        if (left := self._deadline - now) <= 0:
            raise self._too_slow(state)
        if state != "the query is starting" and now >= self._told.get(state, now):
            self._told[state] = now + REMINDER
            line = f"waiting up to {left:,.0f} s more, as {state}"
            self.report(f"{self.url}: {line}" if "executing" in state else self.explain(line))
        return min(pause, left)

    def _too_slow(self, state: str) -> GaiaphaseError:
        kept = any(self.notes.joinpath(name).exists() for name in self._jobs)
        advice = (
            "the job keeps its place, and the same command picks it up" if kept else "try later"
        )
        return GaiaphaseError(self.explain(f"time is up and {state}; {advice}, or raise --timeout"))

    def _patience(self) -> tuple[float, float]:
        """Seconds to wait for a connection and for a byte.

        One stall must leave time for another attempt, and the last look is worth a second.
        """
        limit = min(SILENCE, max((self._deadline - time.monotonic()) / 2, 1))
        return min(limit, 20), limit

    def _request(
        self, method: str, url: str, form: dict[str, str] | None = None, *, follow: bool = False
    ) -> requests.Response:
        send = partial(
            self._session.request, method, url, data=form, stream=True, allow_redirects=follow
        )
        reply = send(timeout=self._patience())
        self._reached = True
        if self.signed_in and reply.status_code in (401, 403):  # The session may have expired.
            reply.close()
            self._session.sign_in(self._patience())
            reply = send(timeout=self._patience())
        reply.raise_for_status()
        return reply

    def _get(self, url: str, read: Callable[[Path], _T], form: dict[str, str] | None = None) -> _T:
        with (
            self._request("POST" if form else "GET", url, form, follow=True) as reply,
            tempfile.TemporaryDirectory(prefix="gaiaphase-") as folder,
        ):
            path = Path(folder, "answer.vot")
            with (
                os_errors(folder, "cannot hold the download", GaiaphaseError),
                path.open("wb") as to,
            ):
                # read1 returns what has arrived, so a trickle cannot outlast the time limit.
                while block := reply.raw.read1(2**16, decode_content=True):
                    to.write(block)
                    if time.monotonic() > self._deadline + 1:
                        raise self._too_slow("the answer is still arriving")
            with path.open("rb") as saved:
                if page := web_page(saved.read(2**14)):
                    raise _BadAnswer(f"it sent {page} in place of a result")
            try:
                return read(path)
            except InputError as error:
                raise _BadAnswer(f"its answer {str(error).removeprefix(f'{path}: ')}") from error

    def _note(self, query: str) -> Path:
        return self.notes / f"{self.key}-{short_hash(query)}"

    def _noted(self, note: Path) -> str | None:
        with suppress(OSError, ValueError):
            if re.fullmatch(r"https?://\S+", job := note.read_text(encoding="utf-8")):
                self._jobs[note.name] = job
        return self._jobs.get(note.name)

    def _delete(self, note: Path) -> None:
        if job := self._noted(note):
            with suppress(*_FAILURES):  # In the end the server drops the job itself.
                self._session.delete(job, allow_redirects=False, stream=True, timeout=3).close()
        self._jobs.pop(note.name, None)
        with suppress(OSError):
            note.unlink()


def side_by_side(queries: Iterable[Steps[_T]]) -> Iterator[_T]:
    """Run queries in their order, `MAX_JOBS` at a time, and yield the results as they come."""
    waiting, due = iter(queries), dict[Steps[_T], float]()
    while due := due | dict.fromkeys(islice(waiting, MAX_JOBS - len(due)), 0.0):
        steps = min(due, key=due.__getitem__)
        time.sleep(max(due[steps] - time.monotonic(), 0))
        try:
            due[steps] = next(steps) + time.monotonic()
        except StopIteration as end:
            del due[steps]
            yield end.value


def result_of(query: Steps[_T]) -> _T:
    """Run one query."""
    return next(side_by_side([query]))


def answer_rows(path: Path, width: int) -> tuple[list[list[str]], bool]:
    """A small answer of so many columns, as text, and whether the service says that it is cut."""
    file = parse_votable(path)
    status = {info.value: info.content for info in file.iter_info() if info.name == "QUERY_STATUS"}
    if "ERROR" in status:
        raise InputError(f"tells of a failed query: {' '.join(str(status['ERROR']).split())[:300]}")
    tables = list(file.iter_tables())
    if len(tables) != 1 or len(tables[0].fields) != width:
        raise InputError("is not the table that was asked for")
    return [list(map(str, row)) for row in tables[0].array.tolist()], "OVERFLOW" in status


def _form(query: str, max_rows: int) -> dict[str, str]:
    return {"REQUEST": "doQuery", "LANG": "ADQL", "QUERY": query, "MAXREC": str(max_rows)}


def short_hash(text: str) -> str:
    """A name for a file that belongs to this text."""
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]


def _job_state(path: Path) -> tuple[str, str]:
    """A job's phase, and the reason if it failed."""
    with suppress(ElementTree.ParseError, LookupError):
        job = ElementTree.parse(path)
        if re.fullmatch("[A-Z]{1,20}", phase := job.findtext("{*}phase", "").strip().upper()):
            return phase, " ".join(job.findtext("{*}errorSummary/{*}message", "").split())[:500]
    raise ValueError("its answer describes no job")
