"""A user's own term, here a radial velocity, in `measure`."""

import json
import runpy
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pyarrow.parquet as pq
import pytest
from scipy import stats
from typer.testing import CliRunner

import gaiaphase
from gaiaphase import InputError
from gaiaphase.cli.app import app
from gaiaphase.report.target_text import ReportedTarget
from tests.detect.likelihood_support import background, dwarf
from tests.measurement import velocities
from tests.measurement.support import HERE, IMAGED, quick
from tests.measurement.velocities import ERROR, V_SYS, Velocity, with_velocities

TERMS, PLACE = (Velocity(),), {"ra": HERE.ra, "dec": HERE.dec}
FIELD, MEMBERS = background(6000), dwarf(30, distance=90, r_half=130)
STARS = with_velocities(FIELD, MEMBERS)
STARS = STARS.set_column(0, "source_id", [np.arange(len(STARS)) + 1])


def misjudged(found):
    """The expected number of stars whose membership is wrong."""
    probability, is_member = found.members["probability"], found.members["source_id"] > len(FIELD)
    return np.abs(probability - is_member).sum() + len(MEMBERS) - is_member.sum()


@cache
def plain():
    return gaiaphase.measure(STARS, **PLACE, posterior=False)


@pytest.mark.parametrize("posterior", [False, True])
def test_a_term_gives_its_parameters_and_better_members(posterior):
    found = gaiaphase.measure(STARS, **PLACE, terms=TERMS, posterior=posterior)
    [got], own = found.arrow("measurements").to_pylist(), STARS["v_los"].to_numpy()[len(FIELD) :]
    # The estimates and their errors for members that are known.
    sigma, error = (own.var(ddof=1) - ERROR**2) ** 0.5, own.std() / len(own) ** 0.5
    wanted = {"v_sys": (own.mean(), error), "sigma_v": (sigma, error * own.std() / sigma / 2**0.5)}
    for name, (value, spread) in wanted.items():
        assert got[name] == pytest.approx(value, abs=1.5 * spread)
        assert got[f"{name}_error"] == pytest.approx(spread, rel=0.3)
        assert not posterior or np.median(found.samples(1)[name]) == pytest.approx(got[name])
    assert misjudged(found) < 0.6 * misjudged(plain()) and got["ts"] > plain().table["ts"][0] + 30
    assert not got["flag_unconverged"]


def test_velocities_confirm_a_target_that_gaia_alone_cannot():
    stars = with_velocities(background(seed=2), dwarf(3, seed=2), 2)
    assert quick(IMAGED, stars).figures["p_target"] > 0.03
    assert quick(IMAGED, stars, terms=TERMS).figures["p_target"] < 0.01


def test_a_term_with_no_stars_changes_nothing_and_echoes_no_prior():
    stars = with_velocities(background(), dwarf(30), share=0)
    assert quick(HERE, stars, terms=TERMS).figures == quick(HERE, stars).figures


def test_p_target_is_not_too_small_at_blank_places():
    chances = []
    for seed in range(3):
        stars = with_velocities(background(1500, seed), MEMBERS[:0], seed)
        for x, y in np.reshape(np.meshgrid(*[[-0.5, 0, 0.5]] * 2), (2, -1)).T:
            given = replace(IMAGED, ra=150 + x, dec=20 + y)
            chances.append(quick(given, stars, terms=TERMS).figures["p_target"])
    assert stats.kstest(chances, "uniform", alternative="greater").pvalue > 0.02
    assert min(chances) > 0.005


def test_a_term_from_a_file_runs_on_a_worker_and_is_recorded(tmp_path):
    pq.write_table(STARS, file := tmp_path / "stars.parquet")
    command = ["measure", str(file), f"--out={tmp_path / 'out'}", f"--ra={HERE.ra}"]
    command += [f"--dec={HERE.dec}", f"--term={velocities.__file__}:Velocity", "--workers=1"]
    done = CliRunner().invoke(app, [*command, "--no-posterior"])
    assert done.exit_code == 0, done.output
    found = gaiaphase.open_measurements(tmp_path / "out")
    [row] = found.arrow("measurements").to_pylist()
    assert abs(row["v_sys"] - V_SYS) < 3 * row["v_sys_error"] < 6 and "v_sys" in done.stdout
    assert "v_los" in found.members.colnames and "±" in ReportedTarget.of(row).facts()["v_sys"]
    record = json.loads((found.path / "measure.json").read_text())
    assert list(record["terms"]["Velocity"]["parameters"]) == ["v_sys", "sigma_v"]

    same, other = (runpy.run_path(velocities.__file__)["Velocity"]() for _ in range(2))
    again = partial(gaiaphase.measure, file, found.path, **PLACE, posterior=False)
    assert again(terms=[same]).table["v_sys"] == row["v_sys"]
    other.parameters = same.parameters | {"v_sys": stats.norm(0, 99)}
    for terms, named in (([], "terms were Velocity and are now none"), ([other], "v_sys.* was")):
        with pytest.raises(InputError, match=named):
            again(terms=terms)


def test_a_parameter_may_not_take_the_name_of_a_column(tmp_path):
    class Shifted(Velocity):
        parameters = {"offset": stats.norm(0, 1)}  # noqa: RUF012

        def log_ratio(self, stars, offset):
            return offset * stars["v_los"]

    with pytest.raises(InputError, match="'offset' is taken"):
        gaiaphase.measure(STARS, tmp_path / "out", **PLACE, terms=[Shifted()])
    assert not (tmp_path / "out").exists()
