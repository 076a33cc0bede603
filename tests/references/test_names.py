import csv
import hashlib
import re

import pytest

from gaiaphase.errors import GaiaphaseError, GaiaphaseWarning, InputError
from gaiaphase.references import downloads, names
from gaiaphase.references.names import resolve_target

TABLE = b"key,ra,dec,name\nmensa_4,10.5,-70.25,Mensa IV\ntwin_a,1,2,Twin\ntwin_b,3,4,Twin\n"


@pytest.fixture
def folder(tmp_path):
    for table in names.TABLES:
        (tmp_path / f"lvdb_{table}.csv").write_bytes(TABLE)
    return tmp_path


def rows(shared, table):
    with (shared / "reference" / f"lvdb_{table}.csv").open(encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


@pytest.mark.parametrize(
    ("key", "names"),
    [
        ("tucana_2", ["Tucana II", "tucana 2", " TUCANA-ii ", "Tuc2", "TucII", "Tucana Ⅱ"]),
        ("bootes_1", ["Boötes I", "Bootes I", "boo 1", "Boo\u0308tes\xa0I"]),
        ("draco_1", ["Draco", "Draco I", "Draco dSph", "Draco Dwarf Spheroidal Galaxy"]),
        ("ursa_minor_1", ["UMi", "ursaminor"]),
        ("canes_venatici_1", ["CVn I", "CVnI"]),
        ("leo_5", ["Leo V", "leo5"]),
        ("tucana_1", ["Tucana"]),
        ("palomar_05", ["Pal 5", "Palomar 05"]),
        ("ngc_0288", ["NGC288"]),
        ("bootes_1", ["NAME Bootes Dwarf Spheroidal Galaxy", "BOOI"]),
        ("draco_1", ["DDO 208", "ugc10822", "NAME Dra dSph"]),
        ("draco_1", ["the Draco dwarf"]),
        ("ursa_minor_1", ["Ursae Minoris", "Ursa Min"]),
        ("sagittarius_1", ["Sag dSph", "SagDEG"]),
        ("hydra_2", ["Hyd II"]),
        ("leo_2", ["LEOII", "Leo B"]),
        ("triangulum_2", ["Laevens 2", "Tri II/Laevens 2"]),
    ],
)
def test_spellings(shared, key, names):
    known = rows(shared, "dwarf_all") + rows(shared, "gc_harris")
    (position,) = {(float(row["ra"]), float(row["dec"])) for row in known if row["key"] == key}
    for name in names:
        assert resolve_target(name, reference=shared / "reference") == position, name


def test_every_object_of_the_milky_way_resolves_to_itself(shared):
    for table in ("dwarf_mw", "gc_harris", "gc_mw_new", "gc_ambiguous"):
        for row in rows(shared, table):
            found = resolve_target(row["name"], reference=shared / "reference")
            assert found == (float(row["ra"]), float(row["dec"])), row["name"]


def test_the_names_of_the_shared_list(shared, web):
    known = {row["key"]: row for table in names.TABLES for row in rows(shared, table)}
    keys = ["coma_berenices_1", "ursa_major_2", "draco_1", "pictor_1", "kim_2", "ursa_major_3"]
    *found, bootes, pegasus = (shared / "targets" / "names.txt").read_text().splitlines()
    for name, key in zip(found, keys, strict=True):
        position = float(known[key]["ra"]), float(known[key]["dec"])
        assert resolve_target(name, reference=shared / "reference") == position, name
    assert web.asked == []
    for name, hint in ((bootes, "Bootes I,"), (pegasus, "Pegasus dIrr")):
        web.pages[f"/sesame/SNV?{name}"] = b"#! *** Nothing found *** \n"
        with pytest.raises(InputError, match=hint):
            resolve_target(name, reference=shared / "reference")
        web.pages[f"/sesame/SNV?{name}"] = b"%J 12.5 -3.25 = 00:50:00 -03:15:00\n"
        with pytest.warns(GaiaphaseWarning, match=hint):
            resolve_target(name, reference=shared / "reference")


def test_an_alias_that_the_table_gives_to_two_objects_is_refused(shared):
    with pytest.raises(InputError, match=r"eridanus_2 .* eridanus_3"):
        resolve_target("DES J0222.7-5217", reference=shared / "reference")


def test_other_names_go_to_sesame_as_text(web, folder):
    web.pages["/sesame/SNV?BD+1 & co/#2"] = b"%J 12.5 -3.25 = 00:50:00 -03:15:00\n"
    assert resolve_target("BD+1 & co/#2", reference=folder) == (12.5, -3.25)


def test_an_unknown_name_gets_suggestions(web, folder):
    web.pages["/sesame/SNV?Menza IV"] = b"#! *** Nothing found *** \n"
    with pytest.raises(InputError, match=r"does not know it.*Mensa IV"):
        resolve_target("Menza IV", reference=folder)


def test_a_stalled_sesame_is_given_up(web, folder, monkeypatch):
    monkeypatch.setattr(names, "SESAME_TIMEOUT", 0.2)
    web.pages["/sesame/SNV?M 2"] = "stall"
    with pytest.raises(GaiaphaseError, match=r"Sesame cannot be reached.*--ra and --dec"):
        resolve_target("M 2", reference=folder)


@pytest.mark.parametrize(
    ("name", "message"), [(" ", "not an object"), ("twin", "twin_a .* twin_b")]
)
def test_names_that_give_no_one_position(web, folder, name, message):
    with pytest.raises(InputError, match=message):
        resolve_target(name, reference=folder)
    assert web.asked == []


def test_a_wrong_reference_folder(tmp_path):
    with pytest.raises(InputError, match="not a folder"):
        resolve_target("Draco", reference=tmp_path / "absent")
    with pytest.raises(InputError, match=r"lacks lvdb_dwarf_mw\.csv"):
        resolve_target("Draco", reference=tmp_path)
    (tmp_path / "lvdb_dwarf_mw.csv").write_text("<html>\n</html>")
    with pytest.raises(InputError, match="not a table of the Local Volume Database"):
        resolve_target("Draco", reference=tmp_path)


def test_downloads_are_checked_and_cached(web, monkeypatch, tmp_path):
    entry = ("pinned/mw.csv", hashlib.sha256(TABLE).hexdigest())
    monkeypatch.setitem(downloads.FILES, "lvdb_dwarf_mw.csv", entry)
    monkeypatch.setattr(downloads, "TIMEOUT", 0.5)
    web.pages["/sesame/SNV?Mensa 4"] = b"#! *** Nothing found *** \n"
    for page, message in ((503, "HTTP 503"), (TABLE[:-5], "checksum"), ("stall", "stopped")):
        web.pages["/pinned/mw.csv"] = page
        with pytest.raises(GaiaphaseError, match=message):
            resolve_target("Mensa 4")
        assert list((tmp_path / "cache").iterdir()) == []
    web.pages["/pinned/mw.csv"], web.asked = TABLE, []
    assert resolve_target("Mensa 4") == resolve_target("mensa iv") == (10.5, -70.25)
    assert web.asked == ["/pinned/mw.csv"]


def test_a_download_is_repeated_unless_it_is_refused(web, tmp_path):
    web.pages["/mw.csv"], checksum = [503, TABLE[:-5], TABLE], hashlib.sha256(TABLE).hexdigest()
    assert downloads.download("mw.csv", checksum, tmp_path / "mw.csv").read_bytes() == TABLE
    with pytest.raises(GaiaphaseError, match="HTTP 404"):
        downloads.download("absent.csv", checksum, tmp_path / "absent.csv")
    assert web.asked == ["/mw.csv"] * 3 + ["/absent.csv"]


def test_a_name_goes_on_to_sesame_if_the_database_cannot_be_downloaded(web):
    web.pages["/sesame/SNV?Mensa IV"] = b"%J 12.5 -3.25 = 00:50:00 -03:15:00\n"
    with pytest.warns(GaiaphaseWarning, match=r"Sesame gave RA 12\.5.*lvdb_dwarf_mw.*HTTP 404"):
        assert resolve_target("Mensa IV") == (12.5, -3.25)


def test_every_file_is_pinned_to_a_commit():
    for name, (address, _) in downloads.FILES.items():
        assert re.fullmatch("[0-9a-f]{40}", address.split("/")[2]), name


def test_the_checksums_are_those_of_the_published_files(shared):
    for name, (_, checksum) in downloads.FILES.items():
        assert hashlib.sha256((shared / "reference" / name).read_bytes()).hexdigest() == checksum
