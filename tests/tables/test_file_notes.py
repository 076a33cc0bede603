"""What a file says of itself: masks, units, the end of its query, and the layout of its text."""

import base64
import csv
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.io import fits
from astropy.table import QTable, Table

from gaiaphase.errors import GaiaphaseWarning, InputError
from gaiaphase.tables.formats import text_rows
from gaiaphase.tables.reading import read_tables
from tests.tables.samples import assert_same, in_other_units, lines, read_content, sample, saved

STARS = sample()
NAMED = STARS.assign(source_id="Gaia DR3 " + STARS.source_id.astype(str))
VOTABLE = saved(Table.from_pandas(STARS), "votable").decode()


def written(folder, table, kind, **options):
    if kind == "hdf5":
        options |= {"path": "t", "serialize_meta": True}
    table.write(path := folder / "table", format=kind, **options)
    return path


def read(source):
    return read_tables([source], columns={}).stars


@pytest.mark.parametrize("container", [Table, QTable])
@pytest.mark.parametrize("kind", ["fits", "ascii.ecsv", "hdf5", "parquet"])
def test_mask_columns_hide_possible_numbers(tmp_path, kind, container):
    table = in_other_units()
    for column in table.itercols():
        if hasattr(column, "mask"):
            column.data.data[column.mask] = 0.5
    path = written(tmp_path, container(table), kind, serialize_method="data_mask")
    assert b"parallax.mask" in path.read_bytes()
    assert_same(read(path), STARS, rtol=1e-13)


def test_mask_columns_that_another_program_passed_on(tmp_path):
    frame = STARS.fillna(0.5).join(STARS.isna().add_suffix(".mask"))
    assert_same(read(frame), STARS)
    for data in (frame.to_csv(), saved(Table.from_pandas(frame), "votable")):
        assert_same(read_content(tmp_path, data).stars, STARS)


def test_the_units_of_voparquet(tmp_path):
    table = in_other_units()
    said = {name: {"unit": str(table[name].unit or "")} for name in table.colnames}
    path = written(tmp_path, table, "parquet.votable", metadata=said)
    assert_same(read(path), STARS, rtol=1e-13)
    table = pq.read_table(path)
    pq.write_table(table.select(table.column_names[::-1]), path)
    assert_same(read(path), STARS, rtol=1e-13)
    pq.write_table(table.replace_schema_metadata({"IVOA.VOTable-Parquet.content": "<V"}), path)
    with pytest.raises(InputError, match="units are unknown"):
        read(path)


def test_a_votable_with_its_rows_in_fits(tmp_path):
    """The names and units are the VOTable's, not those in the FITS header."""
    table = in_other_units()
    bare = Table([np.ma.array(column.data) for column in table.itercols()])
    rows = base64.encodebytes(saved(bare, "fits")).decode()
    stream = f"<FITS>\n<STREAM encoding='base64'>\n{rows}</STREAM>\n</FITS>"
    text = re.sub("(?s)<TABLEDATA>.*</TABLEDATA>", stream, saved(table, "votable").decode())
    assert_same(read_content(tmp_path, text).stars, STARS, rtol=1e-13)
    with pytest.raises(InputError, match="truncated"):
        read_content(tmp_path, text.replace(rows, rows[: -77 * 60]))


CUT = [
    {"QUERY_STATUS": "OVERFLOW"},
    {"QUERY": "SELECT TOP 60 * FROM t"},
    {"query": "-- Bob's field\n  select distinct\ntop 60 ra FROM t"},
    {"QUERY": "/* TOP 5 */ SELECT TOP /* few */ 60 * FROM t"},
]
WHOLE = [{"QUERY_STATUS": "OK", "QUERY": "SELECT TOP 600 * FROM t"}, {"title": "top 60"}]


@pytest.mark.parametrize("meta", CUT + WHOLE, ids=str)
def test_a_query_that_stopped_at_its_limit(tmp_path, recwarn, meta):
    table = Table.from_pandas(STARS)
    table.meta = meta
    sources = [table, tmp_path / "vot", tmp_path / "param"]
    for kind in ("ascii.ecsv", "parquet", "hdf5"):
        sources.append(written(tmp_path, table, kind).rename(tmp_path / kind))
    for path, tag in zip(
        sources[1:3], ("INFO", 'PARAM datatype="char" arraysize="*"'), strict=True
    ):
        said = "".join(f'<{tag} name="{key}" value="{value}"/>' for key, value in meta.items())
        path.write_text(VOTABLE.replace("<TABLE>", f"{said}<TABLE>"))
    for source in sources:
        recwarn.clear()
        read(source)
        assert ["limit of rows" in str(w.message) for w in recwarn] == [True] * (meta in CUT), (
            source
        )


def test_an_ecsv_may_repeat_its_status_and_comment_out_a_top(tmp_path):
    text = saved(Table.from_pandas(STARS), "ascii.ecsv").replace(
        "# schema", "# meta:\n#@\n# schema"
    )
    query = "   QUERY: |\n#     -- SELECT TOP 60\n#     SELECT * FROM t\n#   QUERY_STATUS: OK"
    assert_same(read_content(tmp_path, text.replace("@", query)).stars, STARS)
    with pytest.warns(GaiaphaseWarning, match="limit of rows"):
        read_content(tmp_path, text.replace("@", f"{query}\n#   QUERY_STATUS: OVERFLOW"))


def with_twin(tmp_path, kind, name, values):
    """The stars with a second column of this name."""
    frame, path = STARS.assign(twin=values), tmp_path / kind
    table = pa.table(frame).rename_columns([*STARS, name])
    if kind == "memory":
        return frame.rename(columns={"twin": name})
    if kind == "parquet":
        pq.write_table(table, path)
    elif kind == "fits":
        Table.from_pandas(frame).write(path, format="fits")
        fits.setval(path, f"TTYPE{frame.shape[1]}", value=name, ext=1)
    else:
        path.write_text(
            re.sub(
                "twin",
                name,
                frame.to_csv() if kind == "csv" else saved(Table.from_pandas(frame), kind).decode(),
            )
        )
    return path


@pytest.mark.parametrize("name", ["source_id", "pmra"])
@pytest.mark.parametrize("kind", ["csv", "parquet", "fits", "votable", "memory"])
def test_two_columns_of_one_name_must_be_identical(tmp_path, kind, name):
    assert_same(read(with_twin(tmp_path, kind, name, STARS[name])), STARS)
    (tmp_path / kind).unlink(missing_ok=True)
    with pytest.raises(InputError, match=f"{name} is ambiguous: 2 columns"):
        read(with_twin(tmp_path, kind, name, STARS[name] + (STARS.index == 58)))


def in_r(frame, separator, missing="NA"):
    """As `write.table` does."""
    numbered = frame.set_axis([str(n + 1) for n in range(len(frame))])
    text = numbered.to_csv(sep=separator, index_label=False, quoting=csv.QUOTE_NONNUMERIC)
    return text.replace('""', missing)


def left_aligned(frame):
    rows = [list(frame), *frame.astype(object).fillna("").to_numpy()]
    return lines(*("".join(f"{cell!s:30}" for cell in row).rstrip() for row in rows))


def astropy_text(table, kind, **options):
    return lambda: saved(table, f"ascii.{kind}", **options)


GAP_FIRST = pd.concat([STARS[3:], STARS[:3]])
LAST_EMPTY = pd.concat([STARS[5:], STARS[:5]])[[*STARS.columns.drop("ruwe"), "ruwe"]]
TST_HEAD, *TST_ROWS = STARS.to_csv(sep="\t", index=False).splitlines()
TST = ("field", "id_col: 0", "ra_col: 1", "", TST_HEAD, re.sub(r"\w", "-", TST_HEAD))
LAYOUTS = {
    "rule": astropy_text(Table.from_pandas(GAP_FIRST), "fixed_width_two_line"),
    "rule, text with spaces": astropy_text(Table.from_pandas(NAMED), "fixed_width_two_line"),
    "rule, units": astropy_text(
        in_other_units(), "fixed_width_two_line", header_rows=["name", "unit", "dtype"]
    ),
    "reStructuredText": astropy_text(Table.from_pandas(STARS), "rst"),
    "no rule": astropy_text(Table.from_pandas(GAP_FIRST), "fixed_width", delimiter=None),
    "left-aligned": lambda: left_aligned(GAP_FIRST),
    "pandas with index": lambda: GAP_FIRST.to_string(na_rep="", float_format="%.9f"),
    "rdb": astropy_text(Table.from_pandas(NAMED), "rdb"),
    "tst": lambda: lines(*TST, *TST_ROWS, "[EOD]"),
    "R": lambda: in_r(STARS, " "),
    "R with commas, last cell empty": lambda: in_r(LAST_EMPTY, ",", ""),
    "R, ra first": lambda: in_r(STARS[[*STARS.columns[1:], "source_id"]], "\t"),
    "R, another first": lambda: in_r(STARS.assign(id=7)[["id", *STARS]], " "),
}


@pytest.mark.parametrize("block", [2**22, 3000])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_of_text(tmp_path, monkeypatch, layout, block):
    monkeypatch.setattr(text_rows, "BLOCK_BYTES", block)
    loaded = read_content(tmp_path, LAYOUTS[layout]())
    assert_same(loaded.stars, STARS, rtol=1e-13)
    assert loaded.rows_read == len(STARS)


@pytest.mark.parametrize("first", [["source_id"], ["n", "source_id"], ["ra"], ["n", "ra"]])
@pytest.mark.parametrize("place", [2, 4, 18])
def test_a_name_that_is_missing_elsewhere_is_not_taken_for_row_names(tmp_path, first, place):
    frame = STARS.assign(n=STARS.index)[[*first, *STARS.columns.difference(first, sort=False)]]
    frame.insert(min(place, frame.shape[1]), "unnamed", STARS.index + 0.5)
    if frame.columns[0] == "n" and place <= list(frame).index("ra"):
        frame = frame.assign(n=STARS.source_id)
    with pytest.raises(InputError, match="a column has no name"):
        read_content(tmp_path, frame.to_csv(index=False).replace(",unnamed", ""))


@pytest.mark.parametrize("layout", ["rule", "left-aligned"])
def test_aligned_text_that_is_cut_does_not_end_in_blank_cells(tmp_path, layout):
    with pytest.raises(InputError, match="truncated"):
        read_content(tmp_path, LAYOUTS[layout]()[:-150])
