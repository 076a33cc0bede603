"""The statistics of `measure` on fixed fields, and oracles for the limit and for the discount.

After an intended change of the model, renew the pins and read the difference:

    python -m tests.measurement.test_pinned
"""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from gaiaphase.measurement.upper_limits import upper_limit
from tests.detect.likelihood_support import background, dwarf, gathered
from tests.measurement.support import HERE, IMAGED, hypothesis_of, quick

PINS = Path(__file__).with_name("pins.json")
CASES = {
    "blank, imaged": lambda: quick(IMAGED, background()),
    "blank, place alone": lambda: quick(HERE, background(seed=1)),
    "blank, dense": lambda: quick(IMAGED, background(20_000)),
    "two stars": lambda: quick(IMAGED, background(), dwarf(2)),
    "five stars": lambda: quick(IMAGED, background(), dwarf(5, seed=1, r_half=40)),
    "thirty stars": lambda: quick(HERE, background(), dwarf(30)),
    "knot of field stars": lambda: quick(KNOT, *knot()),
}
KNOT = replace(HERE, r_half=2)


def knot():
    """Ordinary stars that crowd at the target, as in a window in the dust."""
    return background(), gathered(background(60, seed=7), 1.5)


def pinned(case):
    names = "p_target", "ts", "log_bayes", "n_members_limit", "m_v_limit"
    figures = CASES[case]().figures
    return {name: float(f"{figures[name]:.4g}") for name in names if name in figures}


@pytest.mark.parametrize("case", CASES)
def test_the_statistics_are_as_pinned(case):
    got, wanted = pinned(case), json.loads(PINS.read_text())[case]
    assert got.keys() == wanted.keys()
    # p_target is a count among random blank places, and its tail is exponential in ln B.
    ratio = np.log(got.pop("p_target") / (chance := wanted["p_target"]))
    assert abs(ratio) < 0.35 - 0.03 * np.log(chance)
    margins = {"ts": 0.7, "log_bayes": 0.25, "n_members_limit": 0, "m_v_limit": 0.05}
    for name, value in got.items():
        assert value == pytest.approx(wanted[name], rel=0.03, abs=margins[name]), name


def test_with_no_likely_star_the_limit_is_that_of_a_poisson_count_of_zero():
    """That is −ln 0.05 = 3.00 observed stars at 95%, where 90% gives 2.30."""
    evidence = hypothesis_of(IMAGED, background()).evidence
    evidence.rows.values[:] = 0
    assert upper_limit(evidence) * evidence.fraction.mean() == pytest.approx(3.0, rel=0.015)


def test_a_knot_of_field_stars_is_put_down_to_them():
    undiscounted, found = hypothesis_of(KNOT, *knot()).log_bayes, quick(KNOT, *knot())
    assert undiscounted > 6 and found.figures["log_bayes"] < undiscounted - 4
    assert found.status == "not_detected"


if __name__ == "__main__":
    PINS.write_text(json.dumps({case: pinned(case) for case in CASES}, indent=1) + "\n")
