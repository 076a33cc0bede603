"""Fetching under ESA's limits on rows and time, at a fiftieth of their size or less.

`benchmarks/validation/archive_quotas.py` does the same at full size, and kills real processes.
"""

import os
import re

import numpy as np
import pytest

import gaiaphase
from gaiaphase.catalog import downloading, portions
from gaiaphase.catalog.portions import QuerySize
from gaiaphase.catalog.signing_in import PASSWORD_VARIABLE
from gaiaphase.errors import GaiaphaseError
from gaiaphase.references.downloads import cache_folder
from gaiaphase.tables.reading import read_tables
from tests.catalog.fetch_support import downloads, expected, start_server, stored  # noqa: F401
from tests.catalog.tap_server import gaia_like
from tests.tables.samples import assert_same

FIELD = gaia_like(4000, ra=(43, 47), dec=(-2, 2))  # Four of HEALPix's twelve pixels meet here.
CONE = {"ra": 45.0, "dec": 0.0, "radius": 1.42}
WANTED = expected(FIELD, **CONE)
SPHERE = gaia_like(6000)


@pytest.fixture
def serve(start_server, monkeypatch):  # noqa: F811
    monkeypatch.setenv(PASSWORD_VARIABLE, "secret")
    return lambda stars=FIELD, **limits: start_server(
        stars, waits=[], passwords={"ada": "secret"}, **limits
    )


def fetched(**options):
    return read_tables([gaiaphase.fetch(**options)], columns={}).stars


def interrupt(what, share, **options):
    """Press Ctrl-C once a share of the counting or of the stars is done."""

    def progress(counted, done, total):
        if what in counted and done > share * total:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        gaiaphase.fetch(**options, progress=progress)


def first_ids(queries):
    return [int(re.search(r"BETWEEN (\d+)", query)[1]) for query in queries]


@pytest.mark.parametrize("has_sync", [True, False])
def test_a_field_is_fetched_in_pieces_under_a_silent_row_limit(serve, has_sync):
    server, lines = serve(row_limit=100, admits_overflow=False, has_sync=has_sync), []
    assert_same(fetched(**CONE, report=lines.append), WANTED)
    assert f"{server.url}: cuts its answers at 100 rows" in lines
    whole = [query for query in set(downloads(server)) if "BETWEEN" not in query]
    pieces = {query for query in downloads(server) if "BETWEEN" in query}
    assert len(whole) == 1 and len(pieces) < 1.5 * len(WANTED) / 100 + 1
    (advice,) = [line for line in lines if "Quicker" in line]
    assert f"about {len(pieces)} jobs" in advice and "--user" in advice and "stpubdata" in advice
    assert not server.live_jobs() and not any((cache_folder() / "fetches").iterdir())


def test_no_download_is_wasted_on_the_limit_that_is_known(serve, monkeypatch):
    monkeypatch.setattr(downloading, "ANONYMOUS_ROWS", 100)
    server, lines = serve(row_limit=100), []

    def report(line):
        lines.append((line, len(downloads(server))))

    assert_same(fetched(**CONE, report=report), WANTED)
    assert not any("cuts its" in line or "but sent" in line for line, _ in lines)
    assert [asked for line, asked in lines if "Quicker" in line] == [0]


def test_a_table_does_not_need_ids_that_tell_the_place_until_time_runs_out(serve):
    ids = np.sort(np.random.default_rng(1).integers(0, 2**63 - 1, len(FIELD)))
    server = serve(stars := FIELD.assign(source_id=ids), row_limit=100)
    assert_same(fetched(**CONE), expected(stars, **CONE))
    server.time_limit = 1000
    with pytest.raises(GaiaphaseError, match="source_id does not tell"):
        fetched(**CONE)
    server.time_limit = None
    assert_same(fetched(**CONE), expected(stars, **CONE))


def test_signing_in_lifts_the_limits(serve):
    server, lines = serve(row_limit=100, time_limit=500), []
    assert_same(fetched(**CONE, user="ada", report=lines.append), WANTED)
    assert len(downloads(server)) == 1 and not any("Quicker" in line for line in lines)


def test_counts_that_run_out_of_time_are_split_and_the_size_is_remembered(serve):
    server = serve(time_limit=900)
    interrupt("counted", 0.5, **CONE)
    assert 0 < (failures := len(server.timeouts)) <= 5
    assert_same(fetched(**CONE), WANTED)
    assert len(server.timeouts) == failures and not server.live_jobs()


def test_downloads_that_run_out_of_time_are_split(serve, tmp_path):
    server = serve(time_limit=25_000, row_time=20)
    gaiaphase.fetch(**CONE | {"radius": 3}, out=tmp_path)
    assert_same(stored(tmp_path), expected(FIELD, **CONE | {"radius": 3}))
    assert 0 < len(server.timeouts) <= 2 and all("g.pmdec_error" in q for q in server.timeouts)


def test_rr_lyrae_of_the_whole_sky_resume_under_both_limits(serve):
    server = serve(SPHERE, row_limit=100, time_limit=2000, admits_overflow=False)
    interrupt("fetched", 0.5, rr_lyrae=True)
    asked = len(downloads(server))
    kept = {int(path.name.split("-")[0]) for path in cache_folder().glob("fetches/*/*.parquet")}
    assert_same(fetched(rr_lyrae=True), expected(SPHERE[::5]))
    assert kept and kept.isdisjoint(first_ids(downloads(server)[asked:]))
    assert server.timeouts and not server.live_jobs()


def test_an_anonymous_fetch_that_is_resumed_signed_in_takes_larger_pieces(serve, monkeypatch):
    monkeypatch.setattr(downloading, "ANONYMOUS_ROWS", 100)
    server, lines = serve(row_limit=100), []
    interrupt("fetched", 0.1, **CONE)
    asked = len(downloads(server))
    assert_same(fetched(**CONE, user="ada", report=lines.append), WANTED)
    assert len(downloads(server)) == asked + 1 and "more are saved already" in lines[-1]


def test_damage_to_the_saved_pieces_costs_only_their_download(serve):
    serve(row_limit=100)
    for pattern in ("*.parquet", "plan.json"):
        interrupt("fetched", 0.5, **CONE)
        damaged = next(cache_folder().glob(f"fetches/*/{pattern}"))
        damaged.write_bytes(damaged.read_bytes()[:-20])
        assert_same(fetched(**CONE), WANTED)


def test_pieces_that_nobody_resumes_are_removed_in_the_end(serve):
    serve(row_limit=100)
    interrupt("fetched", 0.1, **CONE)
    (left,) = (cache_folder() / "fetches").iterdir()
    for seconds, is_kept in ((None, True), ((0, 0), False)):
        os.utime(left, seconds)
        fetched(**CONE | {"radius": 0.2})
        assert left.exists() == is_kept


def test_a_day_on_which_everything_times_out_leaves_no_small_sizes(serve):
    server = serve(time_limit=-1)
    with pytest.raises(GaiaphaseError, match=r"smallest query.*60 s.*sign in with --user"):
        fetched(**CONE)
    server.time_limit, asked = None, len(server.queries)
    assert_same(fetched(**CONE), WANTED)
    assert len(server.queries) == asked + 2


def test_the_reason_for_a_time_out_may_be_only_on_the_jobs_error_page(serve):
    def fail_first(job):
        if len(server.jobs) == 1:
            job["detail"], server.phase = "canceling statement due to statement timeout", "ERROR"
        else:
            server.phase = None

    server, lines = serve(has_sync=False, on_run=fail_first), []
    assert_same(fetched(**CONE, report=lines.append), WANTED)
    assert any("ran out of time" in line for line in lines)


def test_a_job_whose_result_is_lost_is_dropped_at_once(serve):
    server = serve(has_sync=False, faults={"result": [None, "lost"]})
    assert_same(fetched(**CONE), WANTED)
    assert server.deleted == [0, 1, 2]
    assert sum("/async/1/results" in request for request in server.requests) == 1


def test_a_lowered_size_grows_back_only_on_queries_of_about_that_size():
    size = QuerySize(limit=100, now=100)
    size.lower(30)
    for worked, then in ((5, 30), (25, 60), (50, 100), (100, 100)):
        for _ in range(portions.PATIENCE):
            size.worked(worked)
        assert size.now == then
