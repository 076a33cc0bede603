"""`fetch` into a HATS folder, against a service on loopback."""

import json
import signal
import subprocess
import sys
import time
import warnings

import astropy.units as u
import cdshealpix
import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import SkyCoord
from hats.io.validation import is_valid_catalog
from hypothesis import given
from hypothesis import strategies as st

import gaiaphase
from gaiaphase.catalog import downloading, tap
from gaiaphase.catalog.hats_read import is_hats, open_catalog
from gaiaphase.catalog.portions import Portion, divide
from gaiaphase.errors import GaiaphaseError, GaiaphaseWarning, InputError
from gaiaphase.ingestion import harvest
from gaiaphase.settings import Cuts
from tests.catalog.fetch_support import downloads, expected, start_server, stored  # noqa: F401
from tests.catalog.tap_server import as_dr4, gaia_like
from tests.tables.samples import assert_same

PATCH = gaia_like(9000, ra=(-14, 14), dec=(-42, -18))
SPHERE = gaia_like(2000)
CONE = {"ra": 359.0, "dec": -30.0, "radius": 9.8}  # 301 square degrees
ROWS = 150
COMMAND = f"""
from gaiaphase.catalog import downloading, tap
from gaiaphase.cli.app import main
tap.FIRST_PAUSE, tap.SILENCE, downloading.PORTION_ROWS = 0.002, 1.0, {ROWS}
main()
"""


@pytest.fixture
def serve(start_server, monkeypatch):  # noqa: F811
    monkeypatch.setattr(downloading, "PORTION_ROWS", ROWS)
    return lambda stars=PATCH, release="dr3": start_server(stars, release)


def files(root):
    return {str(p.relative_to(root)): p.read_bytes() for p in root.rglob("*") if p.is_file()}


def assert_unfinished(root):
    assert is_hats(root)
    with pytest.raises(InputError, match="unfinished catalogue"):
        gaiaphase.search(root)


def test_killed_twice_on_a_bad_day_it_ends_as_an_undisturbed_fetch(serve, tmp_path):
    release = "dr4"
    server, calm, rough = serve(release=release), tmp_path / "calm/sky", tmp_path / "rough/sky"
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*DR4 has no")
        gaiaphase.fetch(**CONE, release=release, out=calm)
    assert_same(stored(calm), expected(as_dr4(PATCH), **CONE))

    server = serve(release=release)
    server.waits = ["QUEUED"] * 4 + ["EXECUTING"]
    server.faults = {
        "schema": [500],
        "create": [500, None, "drop", None, None, 503],
        "run": [None, "drop", None, 500],
        "status": [None, None, *[500] * 6, "html", *[None] * 30, "stall"],
        "result": ["half", None, "cut", None, "stall", None, "html", None, None, 502],
        "query": ["short", "error", None, None, "short", None, None, None, "short"],
    }
    options = [f"--{name}={value}" for name, value in CONE.items()]
    options += ["--release", release, "--tap-url", server.url, "--out", str(rough)]
    command = [sys.executable, "-c", COMMAND, "fetch", *options]
    for saved in (2, 5):
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:

            def kill(_, saved=saved, process=process):
                if len(list(rough.glob("_ingest/*.json"))) >= saved:
                    process.kill()

            server.on_run = kill
            assert process.wait(120) == -signal.SIGKILL
        assert_unfinished(rough)
        assert server.live_jobs()
    server.on_run, left = lambda _: None, server.live_jobs()
    kept = [json.loads(path.read_text())["stamps"] for path in rough.glob("_ingest/*.json")]
    asked = len(server.queries)
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)

    assert done.stdout == f"Wrote {len(stored(calm)):,} stars to {rough}\n", done.stderr
    assert any(f"Picking up the job {server.url}/async/{n}\n" in done.stderr for n in left)
    assert not any(server.faults.values()) and not server.live_jobs()
    assert server.most_jobs == 2
    for (name,) in kept:
        assert not any(f"BETWEEN {name.split()[1]} " in query for query in server.queries[asked:])
    assert files(rough) == files(calm)


def test_the_folder_is_a_catalogue_that_records_what_it_holds(serve, tmp_path):
    server, root, events = serve(), tmp_path / "sky", []
    options = CONE | {"out": root, "settings": {"cuts": {"max_pm": 4}}}
    summary = gaiaphase.fetch(**options, report=events.append, progress=lambda *e: events.append(e))
    wanted = expected(PATCH, **CONE).query("abs(pmra) < 4 and abs(pmdec) < 4")
    assert_same(stored(root), wanted)
    assert is_valid_catalog(root, strict=True, verbose=False)
    catalog = open_catalog(root, columns={})
    assert (catalog.cones, catalog.cuts, catalog.release) == (
        ((359, -30, 9.8),),
        Cuts(max_pm=4),
        "dr3",
    )
    assert summary.stars == len(wanted) and len(downloads(server)) < 1.3 * len(wanted) / ROWS + 1

    (estimate,) = [n for n, e in enumerate(events) if f"{len(wanted):,} stars pass the cuts" in e]
    assert events.index(("stars fetched", 0, len(wanted))) > estimate
    assert ("stars fetched", len(wanted), len(wanted)) in events
    asked = len(server.queries)
    assert gaiaphase.fetch(**options) == summary and len(server.queries) == asked
    assert not list(root.glob("_*"))


@pytest.mark.parametrize(
    ("area", "cones"),
    [
        ({}, [(0, 0, 180)]),
        ({"min_latitude": 20}, [(12.85948, -27.12825, 70), (192.85948, 27.12825, 70)]),
        ({"ra": 10, "dec": -30, "radius": 40, "min_latitude": 20}, [(10, -30, 40)]),
        ({"ra": 0, "dec": 90, "radius": 120, "min_latitude": 20}, []),
    ],
    ids=str,
)
def test_any_area_up_to_the_whole_sky(serve, tmp_path, monkeypatch, area, cones):
    monkeypatch.setattr(downloading, "FIRST_AREA", 10_000)
    server = serve(SPHERE)
    server.waits = []
    gaiaphase.fetch(**area, all_sky="ra" not in area, out=tmp_path)
    assert_same(stored(tmp_path), expected(SPHERE, **area))
    np.testing.assert_allclose(open_catalog(tmp_path, columns={}).cones, cones, atol=1e-4)
    text = (tmp_path / "hats.properties").read_text()
    stated = json.loads(dict(line.split("=", 1) for line in text.splitlines())["gaiaphase_area"])
    assert stated == {"ra": 0, "dec": 0, "radius": 180, "min_latitude": 0} | area


def test_a_star_is_found_whose_id_is_of_a_pixel_outside_the_cone(serve, tmp_path):
    """It lies just beyond the corner that is farthest from any pixel's centre."""
    pixels = np.arange(12 * 4**5)
    centres = SkyCoord(*cdshealpix.healpix_to_lonlat(pixels, 5))
    corners = SkyCoord(*cdshealpix.vertices(pixels, 5))
    reach = centres[:, None].separation(corners).deg
    pixel, corner = np.unravel_index(reach.argmax(), reach.shape)
    centre, tip = centres[pixel], corners[pixel, corner]
    inside, star = (
        centre.directional_offset_by(centre.position_angle(tip), (reach.max() + step) * u.deg)
        for step in (-0.001, 0.08)
    )
    own = int(cdshealpix.lonlat_to_healpix(inside.ra, inside.dec, 12)[0]) << 35
    place = {"ra": star.ra.deg, "dec": star.dec.deg}
    server = serve(expected(PATCH)[:1].assign(**place, source_id=own))
    gaiaphase.fetch(**place, radius=0.001, out=tmp_path)
    assert stored(tmp_path)["source_id"].to_pylist() == [own] and server.jobs == []


def test_ids_that_do_not_tell_the_place_serve_only_for_the_whole_sky(serve, tmp_path, monkeypatch):
    monkeypatch.setattr(downloading, "FIRST_AREA", 10**5)
    stars = gaia_like(300, ra=(-14, 14), dec=(-42, -18), drift=5)
    serve(stars)
    with pytest.raises(GaiaphaseError, match="source_id does not tell"):
        gaiaphase.fetch(**CONE, out=tmp_path / "cone")
    assert_unfinished(tmp_path / "cone")
    gaiaphase.fetch(all_sky=True, out=tmp_path / "all")
    assert_same(stored(tmp_path / "all"), expected(stars))


def test_a_crowded_pixel_is_divided(serve, tmp_path):
    cluster = gaia_like(2000, ra=(1, 1.002), dec=(-30, -29.998), seed=2, drift=0)
    stars = pd.concat([PATCH[::9], cluster]).sort_values("source_id")
    serve(stars).row_limit = ROWS
    gaiaphase.fetch(**CONE, out=tmp_path)
    assert_same(stored(tmp_path), expected(stars, **CONE))


@pytest.mark.parametrize("admits", [True, False])
def test_a_lower_row_limit_is_found_out(serve, tmp_path, monkeypatch, admits):
    monkeypatch.setattr(downloading, "PORTION_ROWS", 1000)
    vars(serve()).update(row_limit=200, admits_overflow=admits)
    gaiaphase.fetch(**CONE, out=tmp_path)
    assert_same(stored(tmp_path), expected(PATCH, **CONE))


def test_a_service_that_always_loses_stars_gives_no_catalogue(serve, tmp_path):
    server = serve()
    server.faults = {"query": ["short"] * 999}
    with pytest.raises(GaiaphaseError, match=r"is unfinished.*counted \d+ stars but sent"):
        gaiaphase.fetch(**CONE, out=tmp_path)
    assert_unfinished(tmp_path)


@given(st.dictionaries(st.integers(0, 40), st.integers(1, 15)), st.integers(1, 20))
def test_portions_leave_no_gap_and_only_single_cells_exceed_the_limit(counts, limit):
    parts = list(divide(Portion(3, 41 * 8 - 2), counts.items(), 3, limit))
    assert [p.start for p in parts] + [41 * 8 - 2] == [3] + [p.stop for p in parts]
    for part in parts:
        cells = {number // 8 for number in range(part.start, part.stop)}
        assert part.rows == sum(counts.get(cell, 0) for cell in cells)
        assert part.rows <= limit or len(cells) == 1


def test_another_request_is_refused_and_another_service_may_finish(serve, tmp_path):
    serve().phase = "QUEUED"
    with pytest.raises(GaiaphaseError, match=r"is unfinished.*time is up.*queued"):
        gaiaphase.fetch(**CONE, out=tmp_path, timeout=0.5)
    assert_unfinished(tmp_path)
    changes = {
        "area.radius was 9.8 and is now 9": {"radius": 9},
        "area.min_latitude": {"min_latitude": 70},
        "release was 'dr3'": {"release": "dr2"},
        "cuts.max_pm": {"settings": {"cuts": {"max_pm": 4}}},
    }
    serve()
    for _ in ("unfinished", "finished"):
        before = files(tmp_path)
        for message, change in changes.items():
            with pytest.raises(InputError, match=f"holds a different run: {message}"):
                gaiaphase.fetch(**CONE | change, out=tmp_path, overwrite=True)
        with pytest.raises(InputError, match="holds a different run: area was"):
            gaiaphase.ingest(PATCH, tmp_path)
        assert files(tmp_path) == before
        gaiaphase.fetch(**CONE, out=tmp_path)
    assert_same(stored(tmp_path), expected(PATCH, **CONE))


def test_a_fetch_that_release_0_2_left_unfinished_goes_on(serve, tmp_path):
    """Its plan had only the columns, and portions that are too large for today's limit."""
    serve().phase = "QUEUED"
    with pytest.raises(GaiaphaseError, match="time is up"):
        gaiaphase.fetch(**CONE, out=tmp_path, timeout=0.2)
    wanted = expected(PATCH, **CONE)
    middle = int(wanted.source_id.iloc[400])
    old = {"format_version": 1, "package_version": "0.2.0", "columns": list(PATCH.columns)}
    old["portions"] = [[0, middle, 400], [middle, 12 * 4**12 << 35, None]]
    (tmp_path / "_fetch" / "plan.json").write_text(json.dumps(old))
    serve()
    gaiaphase.fetch(**CONE, out=tmp_path)
    assert_same(stored(tmp_path), wanted)


def test_the_time_limit_is_for_each_piece(serve, tmp_path, monkeypatch):
    class Clock:
        now = 0.0

        def monotonic(self):
            return self.now

        def sleep(self, seconds):
            self.now += seconds
            time.sleep(0.005)

    monkeypatch.setattr(tap, "time", clock := Clock())
    server = serve()
    server.on_run = lambda _: clock.sleep(100)
    gaiaphase.fetch(**CONE, out=tmp_path, timeout=400)
    assert clock.now > 800


def test_an_empty_area_leaves_the_folder_free(serve, tmp_path):
    serve()
    with pytest.raises(InputError, match=r"no star within 1\.42"):
        gaiaphase.fetch(ra=180, dec=0, out=tmp_path)
    assert gaiaphase.fetch(ra=0, dec=-30, out=tmp_path).stars == len(expected(PATCH, 0, -30, 1.42))


def test_a_disk_that_is_too_small_is_told_of_first(serve, tmp_path, monkeypatch):
    server = serve()
    monkeypatch.setattr(harvest, "PEAK_BYTES", 10**15)
    with pytest.raises(GaiaphaseWarning, match="is free"):
        gaiaphase.fetch(**CONE, out=tmp_path)
    assert downloads(server) == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"all_sky": True, "radius": 3}, "--all-sky: takes no"),
        ({"all_sky": True, "out": "sky.parquet"}, "--all-sky: needs a folder"),
        ({**CONE, "min_latitude": 5, "out": None}, "--min-latitude: needs a folder"),
        ({"all_sky": True, "min_latitude": 91}, "--min-latitude 91"),
        ({"all_sky": True, "min_latitude": 90}, "leaves nothing"),
        ({"ra": 266.4, "dec": -29, "radius": 5, "min_latitude": 10}, "leaves nothing"),
        ({"radius": 3}, "both --ra and --dec"),
        ({**CONE, "radius": 181}, "--radius 181"),
        ({**CONE, "rr_lyrae": True}, "needs a file"),
        ({**CONE, "out": "sky.xlsx"}, "must end in"),
        ({**CONE, "out": "s3://bucket/sky"}, "only to a file or a folder"),
        ({**CONE, "out": "."}, "holds other files"),
        ({**CONE, "out": "notes"}, "cannot be used as a folder"),
    ],
    ids=str,
)
def test_bad_options_are_refused_before_any_request(serve, tmp_path, monkeypatch, options, message):
    server = serve(PATCH[:5])
    monkeypatch.chdir(tmp_path)
    (tmp_path / "notes").write_text("mine")
    with pytest.raises(InputError, match=message):
        gaiaphase.fetch(**{"out": "sky"} | options)
    assert server.queries == [] and files(tmp_path) == {"notes": b"mine"}
