import bz2
import csv
import gzip
import io
import lzma
import re
import subprocess
import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, QTable, Table

from gaiaphase.errors import GaiaphaseWarning, InputError
from gaiaphase.settings import Cuts
from gaiaphase.tables import reading
from gaiaphase.tables.formats import astropy_files, packing, text_rows
from gaiaphase.tables.reading import iter_table, read_tables, table_record
from gaiaphase.tables.record import TableRecord
from gaiaphase.tables.stars import UNITS, apply_cuts
from tests.tables.samples import (
    assert_same,
    in_other_units,
    lines,
    read_content,
    sample,
    saved,
    zipped,
)

STARS = sample()
CSV = STARS.to_csv(index=False)
HEAD, *ROWS = CSV.splitlines()
NOTED = STARS.assign(note='Boötes 5°, "faint"; #2\n3,4')
UNIT_ROW = ",".join(UNITS.get(name, "") for name in STARS)


@pytest.fixture
def load(tmp_path):
    return partial(read_content, tmp_path)


def test_every_real_table(shared):
    index = pd.read_csv(shared / "gaia" / "INDEX.csv").fillna({"prior_cuts": ""})
    for entry in index.itertuples():
        path = shared / "gaia" / entry.file
        if "lacks: parallax" in entry.prior_cuts:
            with pytest.raises(InputError, match="required columns parallax, parallax_error"):
                read_tables([path], columns={})
            continue
        with warnings.catch_warnings(record=True, action="always") as caught:
            loaded = read_tables([path], columns={})
        cut_short = entry.file in ("patchy_leo2_dr2.vot", "fmt_allcolumns_dr2.vot")
        said = [str(w.message) for w in caught]
        said = [text for text in said if entry.rows % 1000 or "a round number" not in text]
        assert ["stopped at its limit" in text for text in said] == [True] * cut_short
        assert (loaded.rows_read, loaded.repeated) == (entry.rows, 0), entry.file
        assert len(apply_cuts(loaded.stars, Cuts())[0]) == entry.rows_after_cuts, entry.file
        assert loaded.stars["source_id"].to_pylist() == sorted(ids_of(path)), entry.file


def ids_of(path):
    if path.suffix in (".tsv", ".txt"):
        first_table = path.read_text().split("#Table")[:2][-1]
        return map(int, re.findall(r"(?m)^(?:(?:[^;\n]*;){7})?(\d{19})[;\t]", first_table))
    with warnings.catch_warnings(action="ignore"):
        table = Table.read(path, format="votable" if path.suffix == ".vot" else None)
    return table[next(name for name in table.colnames if name.lower() == "source_id")].tolist()


TEXTS = {
    "plain": CSV,
    "byte-order mark": CSV.encode("utf-8-sig"),
    "UTF-16": NOTED.to_csv(sep="\t").encode("utf-16"),
    "UTF-16 without a mark": CSV.encode("utf-16-be"),
    "UTF-32": CSV.encode("utf-32"),
    "Windows code page": NOTED.to_csv().encode("cp1252"),
    "Mac code page": NOTED.to_csv().encode("mac_roman"),
    "semicolons and decimal commas": "sep=;\n" + STARS.to_csv(sep=";", decimal=",", index=False),
    "quoted decimal commas": STARS.to_csv(decimal=",", index=False),
    "all quoted": STARS.to_csv(quoting=csv.QUOTE_ALL),
    "upper case": CSV.upper(),
    "titles": lines("My field, 2024: ra, dec and motion", "12 stars", ",,,", "", CSV),
    "blank rows": lines(HEAD, "", *ROWS[:9], "  ", "," * 16, *ROWS[9:], "," * 16, ""),
    "comments": lines("# ra dec", HEAD, *ROWS[:9], f"#{ROWS[0]}", *ROWS[9:], "# end"),
    "CRLF": CSV.replace("\n", "\r\n"),
    "doubled CR": CSV.replace("\n", "\r\r\n"),
    "CR": CSV.replace("\n", "\r"),
    "no last newline": CSV.strip(),
    "padded": CSV.replace(",", " , "),
    "rows end in a separator": lines(HEAD, *(f"{row}," for row in ROWS)),
    "header ends in a separator": lines(f"{HEAD},", *ROWS),
    "joined files": lines(HEAD, *ROWS[:9], f"\ufeff{HEAD}", *ROWS[9:]),
    "row of units": lines(HEAD, UNIT_ROW, *ROWS),
    "whitespace": "# my stars\n# " + STARS.to_string(index=False, float_format="%.9f"),
    "commented header": "#" + STARS.to_csv(sep="\t", index=False),
    "quoted commented header": '"# ' + STARS.to_csv(index=False, quoting=csv.QUOTE_ALL)[1:],
    "commented units": lines(f"# {HEAD}", f"# {UNIT_ROW}", *ROWS),
    "minus signs": CSV.replace(",-", ",−"),
    "designations": STARS.assign(source_id="Gaia DR3 " + STARS.source_id.astype(str)).to_csv(),
    "grouped ids": STARS.assign(source_id=STARS.source_id.map("{:,}".format)).to_csv(),
    **{word: STARS.to_csv(na_rep=word) for word in ("null", "NaN", "--", "NA", "#N/A", " ")},
    "gzip": gzip.compress(CSV.encode()),
    "joined gzip": b"".join(gzip.compress(lines(HEAD, *p).encode()) for p in (ROWS[:9], ROWS[9:])),
    "bzip2": bz2.compress(CSV.encode()),
    "xz": lzma.compress(CSV.encode()),
    "zip": zipped(stars=CSV),
}


@pytest.mark.parametrize("block", [2**22, 1500])
@pytest.mark.parametrize("form", TEXTS)
def test_text_however_saved(load, monkeypatch, form, block):
    monkeypatch.setattr(text_rows, "BLOCK_BYTES", block)
    loaded = load(TEXTS[form])
    assert_same(loaded.stars, STARS)
    assert loaded.rows_read == len(STARS)


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("kind", ["fits", "votable", "parquet", "ascii.ecsv", "ascii.ipac"])
def test_formats_keep_units_and_masks(load, tmp_path, kind, packed):
    in_other_units().write(tmp_path / "table", format=kind)
    content = (tmp_path / "table").read_bytes()
    assert_same(load(gzip.compress(content) if packed else content).stars, STARS, rtol=1e-13)
    assert table_record(tmp_path / "stars.dat") == TableRecord()


@pytest.mark.parametrize("kind", ["ascii.basic", "ascii.fixed_width", "ascii.tab"])
def test_astropy_text_formats(load, kind):
    assert_same(load(saved(Table.from_pandas(STARS), kind)).stars, STARS)


def test_a_machine_readable_table_of_a_journal(load):
    table = in_other_units()[
        "source_id", "ra", "dec", "pmra", "pmdec", "parallax", "parallax_error"
    ]
    for name in table.colnames[1:]:
        table[name].format = ".12f"
    assert_same(load(saved(table, "ascii.mrt")).stars, STARS[table.colnames], rtol=1e-7)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_votable_in_another_encoding(load, encoding):
    text = saved(Table.from_pandas(NOTED), "votable").decode()
    assert_same(load(text.encode(encoding)).stars, STARS)


def test_tables_in_memory():
    frames = [STARS, STARS.convert_dtypes(), STARS.set_index("source_id"), STARS.astype(object)]
    for source in [
        *frames,
        pa.Table.from_pandas(STARS),
        in_other_units(),
        QTable(in_other_units()),
    ]:
        assert_same(read_tables([source], columns={}).stars, STARS, rtol=1e-13)
    with pytest.raises(InputError, match="not dict"):
        read_tables([{}], columns={})


@pytest.mark.parametrize("kind", ["fits", "votable", "parquet", "ascii.ecsv", "ascii.csv"])
def test_a_masked_id_leaves_the_others_exact(tmp_path, kind):
    table = Table.from_pandas(STARS)
    table["source_id"] = MaskedColumn(table["source_id"], mask=np.arange(len(table)) == 0)
    table.write(tmp_path / "table", format=kind)
    with pytest.warns(GaiaphaseWarning, match="missing, rounded"):
        first, *others = (
            read_tables([tmp_path / "table"], columns={}).stars["source_id"].to_pylist()
        )
    assert first < 0
    assert others == STARS.source_id[1:].tolist()


def test_a_bulk_file_of_dr3_comes_in_parts(tmp_path, monkeypatch):
    monkeypatch.setattr(text_rows, "BLOCK_BYTES", 2**15)
    monkeypatch.setattr(reading, "PIECE_ROWS", 1100)
    monkeypatch.setattr(reading, "_FEWEST_ROWS", 100)
    many = sample(3001)
    header = saved(Table.from_pandas(many[:0]), "ascii.ecsv").rpartition("source_id")[0]
    path = tmp_path / "GaiaSource_000000-003111.csv.gz"
    path.write_bytes(gzip.compress((header + many.to_csv(index=False, na_rep="null")).encode()))
    parts = list(iter_table(path, columns={}))
    assert len(parts) == 3
    assert_same(pa.concat_tables(parts), many)


def test_fits_comes_in_slices_from_the_table_that_has_stars(tmp_path, monkeypatch):
    monkeypatch.setattr(astropy_files, "_SLICE_BYTES", 2000)
    monkeypatch.setattr(reading, "PIECE_ROWS", 1)
    monkeypatch.setattr(reading, "_FEWEST_ROWS", 1)
    parts = (pd.DataFrame({"ra": [1.0]}), STARS[:40], STARS[40:])
    hdus = [fits.table_to_hdu(Table.from_pandas(part)) for part in parts]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(tmp_path / "stars.fits")
    slices = list(iter_table(tmp_path / "stars.fits", columns={}))
    assert max(map(len, slices)) < 20
    assert_same(pa.concat_tables(slices), STARS)


def test_other_layouts_of_fits(load):
    frame = STARS[
        ["source_id", "ra", "dec", "pmra", "pmdec", "parallax", "parallax_error"]
    ].dropna()

    def columns(whole, real, shape=(-1,)):
        return [
            fits.Column(
                n, whole if n == "source_id" else real, array=frame[n].to_numpy().reshape(shape)
            )
            for n in frame
        ]

    ragged = fits.Column("epochs", "PJ()", array=[np.arange(n) for n in range(len(frame))])
    for hdu in (
        fits.BinTableHDU.from_columns([ragged, *columns("K", "D")]),
        fits.BinTableHDU.from_columns(columns(f"{len(frame)}K", f"{len(frame)}D", (1, -1))),
        fits.TableHDU.from_columns(columns("I19", "D25.17")),
    ):
        hdu.writeto(stream := io.BytesIO())
        assert_same(load(stream.getvalue()).stars, frame)
    unsigned = Table.from_pandas(frame.astype({"source_id": "uint64"}))
    assert_same(load(saved(unsigned, "fits")).stars, frame)


def test_the_sections_of_a_vizier_export(load):
    def section(frame):
        head, *rows = frame.to_csv(index=False, sep="|").splitlines()
        return lines("", "#Table\tt:", "#Name: t", head, re.sub(r"\w", "-", head), *rows)

    text = (
        section(STARS[["ra"]]) + section(STARS[:9]) + section(STARS[["dec"]]) + section(STARS[9:])
    )
    assert_same(load(text).stars, STARS)
    with pytest.warns(GaiaphaseWarning, match="limit of rows"):
        load(text + "#INFO\tWarning=truncated result (maxtup=60)\n")
    with pytest.warns(GaiaphaseWarning, match="several different star tables"):
        assert_same(load(text + section(sample(seed=2).drop(columns="ruwe"))).stars, STARS)


def test_no_rows(load):
    for content in (HEAD, STARS[:0].to_parquet(), saved(Table.from_pandas(STARS[:0]), "fits")):
        assert_same(load(content).stars, STARS[:0])


def test_mapped_columns(load):
    renamed = STARS.rename(columns={"pmra": "motion east", "parallax": "p"}).assign(pmra=0)
    assert_same(load(renamed.to_csv(), pmra="Motion East", parallax="p").stars, STARS)


def test_files_with_different_columns_in_any_order():
    first, second = STARS[:40].drop(columns="ruwe"), STARS[25:][::-1]
    loaded = read_tables([first, second], columns={})
    assert loaded == read_tables([second, first], columns={})
    assert (loaded.rows_read, loaded.repeated) == (75, 15)
    assert_same(loaded.stars, STARS.assign(ruwe=STARS.ruwe.where(STARS.index >= 25)))


PARQUET = STARS.to_parquet()
FITS = saved(Table.from_pandas(STARS), "fits")
VOTABLE = saved(Table.from_pandas(STARS), "votable")
STATUS = '<INFO name="QUERY_STATUS" value="ERROR">Bad ADQL</INFO>'
FAILED = f"<VOTABLE><RESOURCE>{STATUS}</RESOURCE></VOTABLE>"
BAD = {
    "is empty": b"",
    "truncated or corrupt .*download": gzip.compress(CSV.encode())[:-20],
    "corrupt Parquet": PARQUET[:-99],
    "corrupt Parquet file": PARQUET[:4] + bytes(900) + PARQUET[904:],
    "corrupt FITS": FITS[:-4000],
    "corrupt FITS file": FITS[:3500],
    "corrupt VOTable": VOTABLE[:-200],
    "failed query: ERROR Bad ADQL": FAILED,
    "links to its rows": '<VOTABLE><DATA><FITS><STREAM href="rows.fits"/></FITS></DATA></VOTABLE>',
    "HTML .*502 Bad Gateway": "<!DOCTYPE html><html><title>502 Bad Gateway</title></html>",
    "spreadsheet": zipped(**{"[Content_Types].xml": ""}),
    "encrypted; unpack it": zipped(a=CSV).replace(b"PK\1\2\x14\3\x14\0\0", b"PK\1\2\x14\3\x14\0\1"),
    "JSON": STARS.to_json(orient="records"),
    "not text": bytes(range(256)),
    "'dec': 95 is impossible": STARS.assign(dec=95).to_csv(),
    "'pmra': 'fast' is not a number": STARS.assign(pmra="fast").to_csv(),
    "'#DIV/0!' is not a number": STARS.drop(columns="source_id")
    .assign(ra="#DIV/0!")
    .to_csv(index=False),
    "sexagesimal": STARS.assign(pmra="12:30:45.1").to_csv(),
    "thousands separator": STARS.assign(ra="259.572.179").to_csv(sep=";"),
    "decimal mark is ambiguous": STARS.assign(pmra=["1,234", "1.5"] * 30).to_csv(sep=";"),
    "the file is truncated": CSV[:-40],
    "empty cells are left out": STARS.to_csv(index=False, sep=" "),
    "as a decimal comma does": CSV.replace(".", ","),
    "never closed": lines(
        f"{HEAD},note", *(f"{r},{q}" for r, q in zip(ROWS, 'a"' + "a" * 58, strict=True))
    ),
    "lacks the required column pmdec\\.": STARS.drop(columns="pmdec").to_csv(),
    "has no line of column names": lines(*ROWS),
    "second header": lines(
        f"#{HEAD}", *ROWS, "#" + HEAD.replace("pmra,pmdec", "pmdec,pmra"), *ROWS
    ),
    "ra is ambiguous": STARS.assign(RA=1).to_csv(),
    "'km/s' cannot be converted": lines(HEAD, UNIT_ROW.replace("mas / yr", "km/s"), *ROWS),
    "ECSV header is damaged": lines("# %ECSV 1.0", "# datatype: [", CSV),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_files_are_refused_by_name_and_cause(load, message):
    with pytest.raises(InputError, match=rf"stars\.dat: .*{message}"):
        load(BAD[message])


@pytest.mark.parametrize("content", [CSV.encode(), PARQUET, FITS, VOTABLE], ids=lambda c: c[:4])
def test_random_damage_never_gives_a_traceback(load, content):
    rng, refused = np.random.default_rng(0), 0
    for _ in range(15):
        start, length = rng.integers(len(content)), rng.integers(1, 400)
        with warnings.catch_warnings(action="ignore", category=GaiaphaseWarning):
            try:
                load(content[:start] + rng.bytes(length) + content[start + length :])
            except InputError as error:
                refused += "stars.dat: " in str(error)
    assert refused > 0


def test_paths_that_are_no_file(tmp_path):
    with pytest.raises(InputError, match=r"absent\.csv: cannot be read: No such file"):
        read_tables([tmp_path / "absent.csv"], columns={})
    with pytest.raises(InputError, match="is a folder"):
        read_tables([tmp_path], columns={})


def test_limits(load, monkeypatch):
    monkeypatch.setattr(packing, "MAX_WHOLE_BYTES", 1000)
    with pytest.raises(InputError, match="over the limit"):
        load(VOTABLE)
    monkeypatch.setattr(reading, "MAX_ROWS", 59)
    with pytest.raises(InputError, match="gaiaphase ingest"):
        load(CSV)


def test_queries_that_were_cut_short(load):
    with pytest.warns(GaiaphaseWarning, match="exactly 50 rows"):
        load(STARS[:50].to_csv())
    overflow = b'</TABLE><INFO name="QUERY_STATUS" value="OVERFLOW"/>'
    with pytest.warns(GaiaphaseWarning, match="limit of rows"):
        load(VOTABLE.replace(b"</TABLE>", overflow))


def test_workers_need_not_import_astropy(tmp_path):
    pq.write_table(pa.Table.from_pandas(STARS), tmp_path / "stars.parquet")
    code = (
        "import sys, gaiaphase.tables.reading as reading\n"
        "assert 'pandas' not in sys.modules\n"
        "list(reading.iter_table('stars.parquet', columns={}))\n"
        "assert 'astropy' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
