"""The search from input to run folder, in this process."""

import json

import astropy.units as u
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from scipy import stats

import gaiaphase
from gaiaphase import GaiaphaseWarning, InputError
from gaiaphase.mocks.dwarf import draw_dwarf
from gaiaphase.mocks.field_stars import draw_field
from gaiaphase.pipeline import batches, loading, reduce, work
from gaiaphase.pipeline.reduce import designation
from gaiaphase.sky.healpix import pixel_points
from gaiaphase.sky.projection import deproject, local_axes, separation
from gaiaphase.sky.tiling import field_centres
from gaiaphase.tables import writing
from tests.helpers import plain_sky, same_results, searched_sky, star_table

CLUMPS = [(30.3, -20.2, 2, 1), (29.6, -19.5, -1, -3)]


def search(*arguments, **options):
    return gaiaphase.search(*arguments, **{"method": "paper", "workers": 0} | options)


@pytest.fixture(scope="module")
def stars():
    return plain_sky(30, -20, 1.6, CLUMPS)


@pytest.fixture(scope="module")
def run(stars):
    return search(stars)


def holders(run, clump):
    """The candidates that hold stars of a clump of `plain_sky`."""
    return set(run.members["candidate_id"][run.members["source_id"] >> 40 == clump + 2])


def on_the_edge_of_a_searched_part():
    ra, dec = (centres[12_000] for centres in field_centres())
    return tuple(map(float, deproject(0.0175 * 42 / 48, 0.0, ra, dec)))


PLACES = {
    "RA 0": (0.0, 15.0),
    "north pole": (0.0, 90.0),
    "south pole": (77.0, -90.0),
    "corner of base pixels": tuple(map(float, pixel_points(0, 4, 1 - 1e-9, 1 - 1e-9))),
    "field border": on_the_edge_of_a_searched_part(),
}


@pytest.mark.parametrize("method", ["paper", "likelihood"])
@pytest.mark.parametrize("place", PLACES)
def test_a_dwarf_at_an_awkward_place_comes_out_once(tmp_path, monkeypatch, place, method):
    ra, dec = PLACES[place]
    monkeypatch.setattr(batches, "MAX_FIELDS", 1)
    # On a pole, stars that move together have east and north components only if they stand still.
    motion = (0, 0) if "pole" in place else (2, -1)
    sky = plain_sky(ra, dec, 2.8, [(ra, dec, *motion)])
    gaiaphase.ingest([sky], tmp_path / "hats", workers=0)
    found = search(tmp_path / "hats", ra=ra, dec=dec, radius=0.5, method=method)
    best = found.candidates[0]
    assert holders(found, 0) == {1}
    assert best["n_detections"] > 1
    assert separation(best["ra"], best["dec"], ra, dec) < 0.04
    assert (best["pmra"], best["pmdec"]) == pytest.approx(motion, abs=0.08)
    near = separation(found.candidates["ra"], found.candidates["dec"], ra, dec) < 0.3
    assert (near & (np.abs(found.candidates["pmra"] - motion[0]) < 0.5)).sum() == 1


@pytest.mark.parametrize("dec", [90, -90])
def test_a_moving_dwarf_on_a_pole_comes_out_once(dec):
    rng = np.random.default_rng(0)
    dwarf = gaiaphase.Dwarf(40, dec, m_v=-6, r_half=100, distance=60, pmra=1, pmdec=-0.5)
    own = draw_dwarf(dwarf, rng)
    found = search([draw_field(40, dec, 3000, rng), own], method="likelihood")
    holding = found.members["candidate_id"][np.isin(found.members["source_id"], own["source_id"])]
    best = found.candidates[0]
    assert set(holding) == {1} and separation(best["ra"], best["dec"], 40, dec) < 0.04
    motion = np.array([best["pmra"], best["pmdec"]]) @ local_axes(best["ra"], best["dec"])[:2]
    assert motion == pytest.approx([1, -0.5] @ local_axes(40, dec)[:2], abs=0.08)


def test_the_run_folder_holds_what_it_promises(run, stars):
    candidates, members = run.candidates, run.members
    assert run.complete and holders(run, 0) | holders(run, 1) == {1, 2}
    assert list(candidates["candidate_id"]) == list(range(1, len(candidates) + 1))
    assert (np.diff(candidates["sigma_w"]) <= 0).all()
    assert (candidates["ra"].unit, members["pmra"].unit) == (u.deg, u.mas / u.yr)
    assert list(np.bincount(members["candidate_id"])[1:]) == list(candidates["n_stars"])
    assert len(set(members["source_id"])) == len(members)
    own = stars.join(run.arrow("members"), "source_id", join_type="inner", right_suffix="_kept")
    assert len(own) == len(members) and own["pmra"].equals(own["pmra_kept"])
    galactic = SkyCoord(candidates["ra"], candidates["dec"]).galactic
    assert separation(candidates["l"], candidates["b"], galactic.l.deg, galactic.b.deg).max() < 1e-5
    for name in ("candidates.ecsv", "candidates.parquet"):
        saved = Table.read(run.path / name)
        assert saved.colnames == candidates.colnames and saved["pmra"].unit == u.mas / u.yr
        assert list(saved["name"]) == list(candidates["name"])
        assert list(saved["sigma_w"]) == list(candidates["sigma_w"])
    record = json.loads((run.path / "run.json").read_text())
    assert (record["format_version"], record["rows"]["rows"]) == (4, len(stars))
    assert record["settings"]["filter"]["bins"] == 96
    assert set(run.fields["status"]) <= {"ok", "empty"}


def test_the_best_placed_detection_gives_the_figures(run):
    own = run.detections[run.detections["candidate_id"] == 1]
    assert len(own) == run.candidates["n_detections"][0] > 1
    best = own[np.argmin(own["field_offset"])]
    assert all(best[name] == run.candidates[name][0] for name in ("sigma_w", "ra", "field_id"))


def test_row_order_repeats_batching_and_chunk_sizes_change_nothing(run, stars, monkeypatch):
    monkeypatch.setattr(batches, "MAX_FIELDS", 1)
    monkeypatch.setattr(reduce, "MEMBERS_AT_ONCE", 7)
    monkeypatch.setattr(writing, "_TEXT_ROWS", 1)
    shuffled = stars.take(np.random.default_rng(0).permutation(len(stars)))
    other = search([shuffled[:2500], shuffled[2100:].to_pandas()])
    same_results(run, other)
    assert other.record["rows"]["repeated"] == 400
    texts = [(each.path / "candidates.ecsv").read_text() for each in (run, other)]
    assert texts[0] == texts[1]


def test_a_table_and_its_ingested_copy_agree(tmp_path, shared):
    table = shared / "gaia" / "dwarf_draco_dr3.csv"
    gaiaphase.ingest([table], tmp_path / "hats", workers=0)
    direct, copied = search(table), search(tmp_path / "hats")
    assert separation(direct.candidates["ra"][0], direct.candidates["dec"][0], 260.07, 57.92) < 0.05
    for name in ("candidates", "members"):
        assert direct.arrow(name).equals(copied.arrow(name))
    with pytest.raises(InputError, match=r"cuts\.max_pm"):
        search(tmp_path / "hats", settings={"cuts": {"max_pm": 6}})


def test_a_partition_is_read_once_for_many_fields(tmp_path, stars, monkeypatch):
    gaiaphase.ingest([stars], tmp_path / "hats", workers=0)
    reads, read = [], loading.iter_near
    monkeypatch.setattr(loading, "iter_near", lambda *each: reads.append(each) or read(*each))
    monkeypatch.setattr(batches, "MIN_BATCHES", 1)
    found = search(tmp_path / "hats", ra=30, dec=-20, radius=2)
    assert 0 < len(reads) < len(found.fields) / 4


def test_a_position_alone_is_one_field_however_it_is_given(stars):
    centre = SkyCoord(30 * u.deg, -20 * u.deg)
    plain = search(stars, ra=30, dec=-20)
    assert (len(plain.fields), plain.fields["ra"][0], plain.fields["coverage"][0]) == (1, 30, 1)
    same_results(plain, search(stars, ra=30 * u.deg, dec=-20 * u.deg, min_latitude=0 * u.deg))
    for where in ({"target": centre.galactic}, {"ra": 2 * u.hourangle, "dec": -20}):
        other = search(Table.from_pandas(stars.to_pandas()), **where)
        assert other.fields["ra"][0] == pytest.approx(30, abs=1e-12)
        assert list(other.members["source_id"]) == list(plain.members["source_id"])


def test_the_latitude_cut_leaves_out_fields(run, stars):
    latitude = np.abs(SkyCoord(run.fields["ra"], run.fields["dec"]).galactic.b.deg)
    cut = search(stars, min_latitude=np.median(latitude) + 1e-3)
    assert list(cut.fields["field_id"]) == list(
        run.fields["field_id"][latitude > np.median(latitude) + 1e-3]
    )


@pytest.mark.parametrize("table", [star_table([], [], [], []), star_table([200], [5], 0, 0)])
@pytest.mark.parametrize("where", [{}, {"ra": 30, "dec": 0}, {"ra": 30, "dec": 0, "radius": 1}])
def test_empty_results_keep_the_full_schema(run, table, where):
    with pytest.warns(GaiaphaseWarning, match="nothing was searched"):
        empty = search(table, **where)
    assert empty.complete and len(empty.candidates) == len(empty.members) == 0
    for name in ("candidates", "members", "fields", "detections"):
        assert empty.arrow(name).schema == run.arrow(name).schema
    assert Table.read(empty.path / "candidates.ecsv").colnames == run.candidates.colnames


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ra": 10}, "give both"),
        ({"ra": 10, "dec": 95}, "dec: must be a number from -90 to 90 deg, not 95"),
        ({"ra": float("nan"), "dec": 0}, "ra: must be"),
        ({"radius": 2}, "needs a position"),
        ({"ra": 1 * u.kg, "dec": 0}, "ra: must be a number from -360 to 360 deg, not 1.0 kg"),
        ({"ra": 1, "dec": 0, "target": "Draco"}, "not both"),
        ({"shard": "3/2"}, "shard: expected I/N"),
        ({"method": "magic"}, "method"),
        ({"backend": "tpu"}, "backend: expected"),
        ({"workers": -1}, "workers: must be"),
        ({"workers": 1, "scheduler": "127.0.0.1:1"}, "not both"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(tmp_path, stars, options, message):
    with pytest.raises(InputError, match=message):
        search(stars, tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()


def test_a_folder_of_other_files_is_left_alone(tmp_path, stars):
    (tmp_path / "thesis.tex").write_text("mine")
    with pytest.raises(InputError, match="not a run folder"):
        search(stars, tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["thesis.tex"]


def test_a_changed_setting_area_or_input_is_refused_by_name(run, stars):
    before = (run.path / "candidates.ecsv").read_bytes()
    with pytest.raises(InputError, match=r"filter\.factor was 100\.0 and is now 50\.0"):
        search(stars, run.path, settings={"filter": {"factor": 50}})
    with pytest.raises(InputError, match=r"ra was None and is now 30"):
        search(stars, run.path, ra=30, dec=-20)
    with pytest.raises(InputError, match="the input a table in memory does not hold"):
        search(stars[:-1], run.path)
    assert (run.path / "candidates.ecsv").read_bytes() == before


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "run.json").write_text('{"format_version": 99}')
    with pytest.raises(InputError, match="format version 99"):
        gaiaphase.open_run(tmp_path)


@pytest.mark.parametrize("numbers", [(0, 1, 2), (3, 2, 1)])
def test_shards_together_equal_one_run(tmp_path, run, stars, numbers):
    for number in numbers[:2]:
        with pytest.warns(GaiaphaseWarning, match="incomplete.*pending"):
            assert not search(stars, tmp_path, shard=f"{number}/3").complete
    same_results(run, search(stars, tmp_path, shard=f"{numbers[2]}/3"))


def test_a_failing_field_is_retried_recorded_and_done_on_resuming(
    tmp_path, run, stars, monkeypatch
):
    victim, tries, real = run.fields[np.argmax(run.fields["n_stars"])], [], work.search_tiles

    def flaky(fields, *rest):
        if fields[0].ra == victim["ra"]:
            tries.append(1)
            raise MemoryError("out of\nmemory")
        return real(fields, *rest)

    monkeypatch.setattr(work, "search_tiles", flaky)
    with pytest.warns(GaiaphaseWarning, match="incomplete.* 1 failed"):
        broken = search(stars, tmp_path)
    [failed] = broken.fields[broken.fields["status"] == "failed"]
    assert (failed["field_id"], failed["error"]) == (
        victim["field_id"],
        "MemoryError: out of memory",
    )
    assert len(tries) == 2 and not broken.complete

    searched = []
    monkeypatch.setattr(work, "search_tiles", lambda *a: searched.extend(a[0]) or real(*a))
    same_results(run, search(stars, tmp_path))
    assert [field.ra for field in searched] == [victim["ra"]]


def test_the_reduce_can_be_repeated_and_a_damaged_part_is_searched_again(tmp_path, run, stars):
    search(stars, tmp_path)
    for path in tmp_path.glob("*.parquet"):
        path.unlink()
    same_results(run, gaiaphase.reduce(tmp_path))
    part = max(tmp_path.glob("parts/*.stars.parquet"), key=lambda p: pq.read_metadata(p).num_rows)
    part.write_bytes(part.read_bytes()[:100])
    with pytest.warns(GaiaphaseWarning, match="is damaged and is not used"):
        same_results(run, search(stars, tmp_path))


def test_long_batches_come_first_and_crowded_ones_are_small(monkeypatch):
    from gaiaphase.pipeline.job import Job
    from gaiaphase.pipeline.plan import Area

    monkeypatch.setattr(batches, "MAX_STARS", 100_000)
    crowded = plain_sky(200, 40, 2, density=10_000)
    sparse = plain_sky(30, -20, 6, density=20)
    sparse = sparse.set_column(0, "source_id", pa.array(2**50 + np.arange(len(sparse))))
    job = Job.plan([crowded, sparse], Area(), gaiaphase.Settings(method="paper"), None)
    planned = batches.make_batches(job.fields, job.source)
    assert sorted(np.concatenate([b.fields.field_id for b in planned])) == list(job.fields.field_id)
    seconds = [round(batch.seconds, 6) for batch in planned]
    assert seconds == sorted(seconds, reverse=True)
    core = [b for b in planned if separation(b.fields.ra, b.fields.dec, 200, 40).min() < 1]
    assert max(len(batch.fields) for batch in core) < 5 < max(len(b.fields) for b in planned)


@pytest.mark.parametrize(
    ("ra", "dec", "name"),
    [
        (210.02, 14.5135, "GP J140004.8+143048"),
        (359.99999, -0.0001, "GP J235959.9-000000"),
        (0.0, 90.0, "GP J000000.0+900000"),
    ],
)
def test_names_are_truncated_positions(ra, dec, name):
    assert designation(ra + 1e-9, dec) == name


@pytest.mark.parametrize("kind", ["stars", "detections"])
def test_a_part_with_damaged_data_and_a_sound_footer_is_searched_again(tmp_path, run, stars, kind):
    search(stars, tmp_path)
    part = max(tmp_path.glob(f"parts/*.{kind}.parquet"), key=lambda p: pq.read_metadata(p).num_rows)
    metadata, content = pq.read_metadata(part), bytearray(part.read_bytes())
    chunk = metadata.row_group(0).column(metadata.schema.names.index("pmra"))
    content[chunk.data_page_offset + chunk.total_compressed_size - 3] ^= 1
    part.write_bytes(content)
    assert pq.read_metadata(part).num_rows == metadata.num_rows
    with pytest.warns(GaiaphaseWarning, match="is damaged and is not used|incomplete"):
        assert not gaiaphase.reduce(tmp_path).complete
    with pytest.warns(GaiaphaseWarning, match="is damaged and is not used"):
        same_results(run, search(stars, tmp_path))


@pytest.mark.parametrize("radius", [None, 0.5])
def test_a_position_that_the_latitude_cuts_is_said_to_be(stars, radius):
    with pytest.warns(GaiaphaseWarning, match=r"min_latitude = 80 cuts fields at \|b\| ≤ 7\d"):
        search(stars, ra=30, dec=-20, radius=radius, min_latitude=80)
    with pytest.warns(GaiaphaseWarning, match="too few stars"):
        search(stars[:3], ra=30, dec=-20, radius=radius, min_latitude=60)


def test_n_false_is_the_poisson_mean_over_the_searched_sky(tmp_path):
    gaiaphase.simulate(sky := tmp_path / "sky", ra=30, dec=-20, radius=2.5)
    found = search(sky, method="likelihood", settings={"likelihood": {"max_p_field": 1}})
    searched = searched_sky(found)
    assert 1 < searched < found.record["fields"]["ok"] / 1.5
    assert found.candidates["p_field"].max() > 0.05
    none_by_chance = stats.poisson(found.candidates["n_false"] / searched).pmf(0)
    assert list(1 - none_by_chance) == pytest.approx(list(found.candidates["p_field"]), rel=0.04)

    [field] = found.fields[found.fields["field_id"] == found.candidates["field_id"][0]]
    place = {name: field[name] for name in ("ra", "dec")}
    one = search(sky, **place, settings={"likelihood": {"max_p_field": 1}}, method="likelihood")
    assert len(one.candidates)
    assert list(-np.expm1(-one.candidates["n_false"])) == pytest.approx(
        list(one.candidates["p_field"])
    )
