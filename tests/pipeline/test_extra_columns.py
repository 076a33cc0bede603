"""Further numeric columns of an input, which a caller names, reach the fields and the members."""

import numpy as np
import pyarrow as pa
import pytest
from astropy.table import Table

from gaiaphase.errors import InputError
from gaiaphase.pipeline.inputs import open_input
from gaiaphase.pipeline.loading import field_at, table_of
from gaiaphase.pipeline.schema import member_schema
from gaiaphase.settings import Settings
from tests.catalog.hats_support import random_stars, write_foreign

KINDS = ["csv", "astropy", "pandas", "hats"]


def source_of(kind, folder):
    """Stars whose velocity is 100 times their declination, and is missing south of the equator."""
    frame = random_stars(300, ra=(9.5, 10.5), dec=(-0.5, 0.5)).to_pandas()
    frame["V_LOS"] = (100 * frame["dec"]).where(frame["dec"] > 0)
    frame["visits"], frame["survey"] = np.int16(3), "deep"
    if kind == "csv":
        frame.to_csv(folder / "stars.csv", index=False)
        return folder / "stars.csv"
    if kind == "hats":
        write_foreign(folder / "hats", pa.Table.from_pandas(frame))
        return folder / "hats"
    return Table.from_pandas(frame) if kind == "astropy" else frame


@pytest.mark.parametrize("kind", KINDS)
def test_extra_columns_reach_the_field(kind, tmp_path):
    source = source_of(kind, tmp_path)
    plain, opened = (
        open_input(source, Settings(), extra_columns=e) for e in ([], ["visits", "v_los", "pmra"])
    )
    assert opened.columns == (*plain.columns, "v_los", "visits")
    assert opened.fingerprint != plain.fingerprint
    assert open_input(source, Settings(), extra_columns=["pmra"]).fingerprint == plain.fingerprint

    field = field_at(opened, 10, 0)
    dec = field.column("dec")
    assert len(field) > 50
    np.testing.assert_allclose(field.column("v_los"), np.where(dec > 0, 100 * dec, np.nan))
    assert set(field.column("visits")) == {3}
    members = member_schema(list(opened.columns), "paper")
    assert members.remove(0) == table_of(field).schema
    assert members.field("visits").type == pa.float64()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("feh", "lacks the column 'feh'"),
        ("ebv", "lacks the required column ebv"),
        ("survey", "column 'survey'.* number"),
        ("probability", "rename it"),
    ],
)
def test_a_column_that_cannot_be_carried_is_refused(kind, name, message, tmp_path):
    with pytest.raises(InputError, match=message):
        open_input(source_of(kind, tmp_path), Settings(), extra_columns=[name])
