import numpy as np
import pytest
from astropy.table import MaskedColumn, Table

from gaiaphase import InputError, make_lists
from gaiaphase.settings import Cuts
from gaiaphase.sky.cone import Cone
from gaiaphase.tables.record import record_entries
from tests.lists.support import BIG_ID, esa_ecsv, fake_run, reference_folder

DEC = [20, 25, 30, 35, 40, 45]


@pytest.fixture
def run(tmp_path):
    return fake_run(tmp_path / "run", 180, DEC)


def notes(lists):
    return " ".join(lists.record["notes"])


@pytest.mark.parametrize("method", ["paper", "likelihood"])
def test_only_a_significant_new_candidate_nearby_confirms(tmp_path, run, method):
    reference = reference_folder(tmp_path / "reference", ("Known", 180, 35.5, 1, "", ""))
    figures = {"sigma_w": [11, 11, 9.5, 11, 11], "n_false": [0.1, 0.1, 5, 0.1, 0.1]}
    dec, pmra = [20.9, 26.1, 30, 35.5, 40], [1, 1, 1, 1, 4]
    second = fake_run(tmp_path / "b", 180, dec, method=method, release="edr3", pmra=pmra, **figures)
    lists = make_lists(run, confirm_with=second, reference=reference)
    assert lists.annotated["confirmed"].tolist() == [True, None, False, False, True, None]
    assert list(lists.gold["confirm_id"]) == [1, 5]
    assert list(lists.gold["confirm_separation"]) == pytest.approx([0.9, 0])
    assert list(lists.gold["confirm_pm_difference"]) == [0, 3]
    assert "2 of the clean candidates lie outside" in notes(lists)
    assert "independent" not in notes(lists)
    lists = make_lists(run, confirm_with=second, reference=reference, rules={"confirm_pm": 1})
    assert list(lists.gold["candidate_id"]) == [1]


def test_a_second_run_that_proves_little_is_said_to(tmp_path, run, reference):
    with pytest.raises(InputError, match="cannot confirm itself"):
        make_lists(run, confirm_with=run / ".." / "run", reference=reference)
    second = fake_run(tmp_path / "b", [], [], pending=1)
    lists = make_lists(run, confirm_with=second, reference=reference)
    assert len(lists.gold) == 0
    assert "no independent evidence" in notes(lists) and "INCOMPLETE" in notes(lists)


def test_chance_matches_are_estimated(tmp_path, reference):
    rng = np.random.default_rng(4)
    places = rng.uniform([150, 20], [210, 50], (300, 2)).T
    run = fake_run(tmp_path / "run", *places)
    places = rng.uniform([130, 15], [230, 55], (9000, 2)).T
    second = fake_run(tmp_path / "b", *places, sigma_w=np.where(np.arange(9000) < 600, 20, 5))
    lists = make_lists(run, confirm_with=second, reference=reference)
    estimate = int(notes(lists).split("would make about ")[1].split()[0])
    assert estimate == pytest.approx(len(lists.gold), rel=0.25) and estimate > 80


@pytest.mark.parametrize("suffix", ["csv", "ecsv", "fits", "vot", "parquet"])
def test_rr_lyrae_join_on_every_digit(tmp_path, run, reference, suffix):
    # The first candidate's members begin at BIG_ID, which as a float equals BIG_ID - 1.
    ids = MaskedColumn([BIG_ID - 1, BIG_ID + 5, BIG_ID + 9, BIG_ID + 10, 7], mask=[0, 0, 0, 0, 1])
    path = tmp_path / f"rr.{suffix}"
    table = Table({"SOURCE_ID": ids, "pf": [0.5] * 5})
    table.write(path, **({"format": "votable"} if suffix == "vot" else {}))
    second = fake_run(tmp_path / "b", 180, DEC[:2], release="dr3")
    lists = make_lists(run, rr_lyrae=path, confirm_with=second, reference=reference)
    assert list(lists.annotated["n_rr_lyrae"]) == [0, 2, 1, 0, 0, 0]
    assert list(lists.gold_rr_lyrae["candidate_id"]) == [2]
    assert "Ids differ between DR2 and DR3" in notes(lists)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("source_id,pf\n6.917528443525530e18,1\n", "floating-point"),
        ("designation,pf\nGaia DR3 12345,1\n", "ids of DR3, but the run has those of DR2"),
        ("ra,pf\n1,2\n", "need Gaia.s source_id, or ra and dec"),
        ("source_id,pf\n", "no rows"),
        ("", "empty"),
    ],
)
def test_tables_that_cannot_be_joined_are_refused(tmp_path, run, reference, text, message):
    (tmp_path / "rr.csv").write_text(text)
    with pytest.raises(InputError, match=rf"rr\.csv: .*{message}"):
        make_lists(run, rr_lyrae=tmp_path / "rr.csv", reference=reference)


def test_rr_lyrae_as_esa_serves_them_or_by_designation_alone(tmp_path, run, reference):
    rows = f"{BIG_ID},null", f"{BIG_ID + 6},0.5"
    served = esa_ecsv(tmp_path / "vari_rrlyrae.csv", {"source_id": "", "pf": "d"}, *rows)
    (named := tmp_path / "named.csv").write_text(
        f"designation\nGaia DR2 {BIG_ID}\nGaia DR2 {BIG_ID + 6}\n"
    )
    for path in (served, named):
        lists = make_lists(run, rr_lyrae=path, reference=reference)
        assert list(lists.annotated["n_rr_lyrae"]) == [1, 1, 0, 0, 0, 0]


def test_what_a_fetched_table_records_is_heeded(tmp_path, run, reference):
    def table(release="dr2", max_pm=5):
        meta = record_entries(Cone(180, 22, 4), Cuts(max_pm=max_pm), release, 1)
        return Table({"source_id": [BIG_ID]}, meta=meta)

    lists = make_lists(run, rr_lyrae=table(), reference=reference)
    assert lists.annotated["rr_lyrae"].tolist() == [True, False, None, None, None, None]
    assert "Ids differ" not in notes(lists)
    with pytest.raises(InputError, match="--release dr2"):
        make_lists(run, rr_lyrae=table("edr3"), reference=reference)
    with pytest.raises(InputError, match="tighter cuts"):
        make_lists(run, rr_lyrae=table(max_pm=3), reference=reference)
    nameless = fake_run(tmp_path / "b", 180, 22, first_id=-99)
    lists = make_lists(nameless, rr_lyrae=table(), reference=reference)
    assert lists.annotated["rr_lyrae"].tolist() == [None]
