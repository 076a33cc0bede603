"""Every row of the index of ../shared/forms: each file gives the stars of its reference."""

import csv
import re
import warnings

import numpy as np
import pytest

from gaiaphase.errors import InputError
from gaiaphase.settings import Cuts
from gaiaphase.tables.reading import read_tables
from gaiaphase.tables.stars import apply_cuts, floats
from tests.conftest import missing

# The index gives these results in words of their own.
IN_WORDS = {
    "the warning of": "stopped at its limit",
    "a warning on a round row count": "a round number",
    "a warning at most": "ra is in hours",
    "a warning or refusal that stars occur twice": "twice|two releases|Gaia releases",
    "with a warning": "taken as missing",
}


def outcome(folder, row):
    """The stars that the row's command would search, and the warnings."""
    files = row["command"].partition(" --")[0].split()[2:]
    with warnings.catch_warnings(record=True, action="always") as caught:
        stars = read_tables([folder / name for name in files], columns={}).stars
    return apply_cuts(stars, Cuts())[0], " ".join(str(each.message) for each in caught)


def check(folder, row, rows):
    right = row["right result"]
    expected = [pattern for words, pattern in IN_WORDS.items() if words in right]
    try:
        stars, said = outcome(folder, row)
    except InputError as error:
        allowed = ["is ambiguous.*--column"] * ("refused as ambiguous" in right)
        allowed += expected * ("refusal" in right)
        assert any(re.search(pattern, str(error)) for pattern in allowed), error
        return
    for pattern in expected:
        assert re.search(pattern, said), said
    if right == "as now":
        read, dropped = re.search(
            r"Rows: (\S+) read; dropped:(.*?)\|", row["what 441d66b does"]
        ).groups()
        assert len(stars) == int(read.replace(",", "")) - sum(map(int, re.findall(r"\d+", dropped)))
    elif like := re.search(r"as (reference\w*\.csv)|no ruwe", right):
        reference, _ = outcome(folder, rows[like[1] or "reference.csv"])
        names = [name for name in reference.column_names if like[1] or name != "ruwe"]
        assert stars.column_names == names
        assert stars["source_id"].equals(reference["source_id"])
        for name in names[1:]:
            # Magnitudes have four decimals, so a colour made from two differs in the last.
            # Astropy's Galactic frame is 10 mas from that of Gaia.
            near = {"ra": 5e-6, "dec": 5e-6}.get(name, 2e-4)
            np.testing.assert_allclose(
                floats(stars, name), floats(reference, name), 0, near, err_msg=name
            )
    else:
        assert expected, f"no check for {right!r}"


def test_every_row_of_the_index(shared):
    if not (index := shared / "forms" / "INDEX.csv").is_file():
        missing("the forms of the Draco table are not there")
    rows = {row["file"]: row for row in csv.DictReader(index.read_text().splitlines())}
    wrong = {}
    for name, row in rows.items():
        try:
            check(index.parent, row, rows)
        except AssertionError as error:
            wrong[name] = str(error)[:500]
    assert len(rows) > 40
    if wrong:
        pytest.fail("\n".join(f"{name}: {problem}" for name, problem in wrong.items()))
