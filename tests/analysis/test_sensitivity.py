"""Sensitivity runs: their folder, resuming, refusals, and the calibration."""

import json
import shutil

import numpy as np
import pyarrow.parquet as pq
import pytest
from astropy.table import Table
from scipy.stats import binomtest

import gaiaphase
from gaiaphase import GaiaphaseError, GaiaphaseWarning, InputError, Settings
from gaiaphase.analysis import injection
from gaiaphase.analysis.calibration import fit_correction
from gaiaphase.analysis.sensitivity import binned_efficiency
from tests.helpers import plain_sky

STARS = plain_sky(150, 20, 2.2, density=300)
RANGES = {"r_half": (10, 300), "dispersion": (2, 10), "n_observed": (2, 50)}
OPTIONS = {"fields": 2, "method": "paper", "release": "dr3", "ranges": RANGES, "workers": 0}


def measure(out, mocks=40, background=STARS, **changes):
    return gaiaphase.sensitivity(background, out, mocks=mocks, **OPTIONS | changes)


def rows(folder):
    return pq.read_table(folder / "mocks.parquet").to_pandas()


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    return measure(tmp_path_factory.mktemp("sensitivity"))


@pytest.fixture
def copy(finished, tmp_path):
    return shutil.copytree(finished.path, tmp_path / "copy")


def test_rich_mocks_come_back_and_poor_ones_do_not(finished):
    mocks = finished.mocks
    assert list(mocks["mock_id"]) == list(range(40)) and set(mocks["field_id"]) == {0, 1}
    assert (mocks["r_half"].unit, mocks["distance"].unit) == ("pc", "kpc")
    compact = mocks["r_half"].value / mocks["distance"].value < 2
    assert mocks["recovered"][compact & (mocks["n_observed"] > 25)].mean() > 0.9
    assert not mocks["recovered"][mocks["n_observed"] < 3].any()
    assert finished.efficiency["n_recovered"].sum() == mocks["recovered"].sum()
    bright, faint = finished.selection([-4, -1.5], 30, 60, finished.fields["density"][0])
    assert bright > 0.8 and faint < 0.3


def test_a_failed_run_resumes_on_a_cluster_with_the_same_rows(finished, tmp_path, monkeypatch):
    searched, search = [], injection.search_position

    def failing(*arguments):
        if len(searched) == 2 + 6:  # The hosts, and the mocks of one.
            raise MemoryError("no room")
        searched.append(arguments)
        return search(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(injection, "search_position", failing)
        with pytest.raises(GaiaphaseError, match=r"6 mocks failed: field \d+: .*no room"):
            measure(tmp_path, 12)
    with pytest.raises(InputError, match="unfinished"):
        gaiaphase.Sensitivity(tmp_path)
    counted = []
    measure(tmp_path, workers=2, progress=lambda *state: counted.append(state))
    assert next(done for what, done, _ in counted if what == "mocks") > 6
    assert rows(tmp_path).equals(rows(finished.path))


def test_only_what_is_missing_is_searched(finished, copy, monkeypatch):
    calls, search = [], injection.search_position
    monkeypatch.setattr(injection, "search_position", lambda *a: calls.append(1) or search(*a))
    measure(copy, 43)
    assert len(calls) == 2 + 3
    (copy / "parts" / "000041.parquet").write_text("cut short")
    with pytest.warns(GaiaphaseWarning, match="damaged"):
        measure(copy, 43)
    assert len(calls) == 5 + 2 + 1
    assert rows(copy)[:40].equals(rows(finished.path))


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"seed": 1}, "seed was 0 and is now 1"),
        ({"mocks": 39}, "mocks was 40"),
        ({"method": "likelihood"}, "method"),
        ({"settings": {"cuts": {"max_pm": 4}}}, "cuts.max_pm"),
        ({"ranges": RANGES | {"distance": (20, 50)}}, "ranges.distance"),
        ({"min_sigma_p": 5}, "min_sigma_p"),
        ({"background": STARS.slice(10)}, "background"),
    ],
)
def test_a_changed_run_is_refused_by_name(copy, change, named):
    with pytest.raises(InputError, match=f"different run.*{named}"):
        measure(copy, **change)
    assert gaiaphase.Sensitivity(copy).record["complete"]


def test_other_folders_and_later_formats_are_refused(copy, tmp_path):
    with pytest.raises(InputError, match="holds other files"):
        measure(tmp_path)
    with pytest.raises(InputError, match="holds other files"):
        gaiaphase.calibrate(None, copy)
    record = json.loads((copy / "sensitivity.json").read_text())
    (copy / "sensitivity.json").write_text(json.dumps(record | {"format_version": 3}))
    with pytest.raises(InputError, match="upgrade"):
        gaiaphase.Sensitivity(copy)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mocks": 0}, "mocks"),
        ({"mocks": 10**6}, "200,000"),
        ({"fields": 0}, "fields"),
        ({"release": None}, "--release"),
        ({"ranges": {"mass": (1, 2)}}, "mass"),
        ({"ranges": {"distance": (50, 20)}}, "distance"),
        ({"ranges": {"luminosity": (1, 2), "distance": (900, 999)}}, "hardly any dwarf"),
        ({"max_p_field": 2}, "max_p_field"),
        ({"min_latitude": 80}, "min-latitude"),
        ({"ra": 10, "dec": 10}, "30 stars"),
        ({"background": None, "settings": {"cuts": {"max_pm": 9}}}, "cuts.max_pm"),
    ],
)
def test_bad_input_leaves_a_folder_that_can_be_used(tmp_path, monkeypatch, change, message):
    monkeypatch.setattr("gaiaphase.mocks.library._TRIES", 200)
    with pytest.raises(InputError, match=message):
        measure(tmp_path, **{"fields": 1} | change)
    assert not list(tmp_path.glob("[!.]*"))


def test_too_few_mocks_give_no_selection_function(tmp_path):
    with pytest.warns(GaiaphaseWarning, match="selection function needs"):
        few = measure(tmp_path, 2, background=None, fields=1)
    with pytest.raises(InputError, match="more --mocks"):
        _ = few.selection


def test_efficiency_bins_have_wilsons_interval():
    mocks = Table({"m_v": [-4.5] * 10 + [-1.0] * 4, "recovered": [True] * 7 + [False] * 7})
    mocks["r_half"], mocks["distance"], mocks["density"] = 50.0, 40.0, 2000.0
    bright, faint = binned_efficiency(mocks)
    assert (bright["m_v_min"], bright["m_v_max"], bright["distance_min"]) == (-6, -4, 32)
    for row, test in ((bright, binomtest(7, 10)), (faint, binomtest(0, 4))):
        expected = test.statistic, *test.proportion_ci(0.68269, "wilson")
        assert list(row)[-3:] == pytest.approx(expected, abs=1e-5)


def scattered(densities, seed):
    """Mocks whose sigma_p is as often above as below their peak over 5 - 0.7 log N."""
    rng = np.random.default_rng(seed)
    density, peak = rng.choice(densities, 300), rng.uniform(20, 80, 300)
    sigma_p = peak / (5 - 0.7 * np.log10(density)) * rng.lognormal(0, 0.4, 300)
    sigma_p[peak > 50] = 1
    return Table({"density": density, "sigma_w": peak, "sigma_p": sigma_p, "detected": peak > 0})


def test_the_fit_finds_a_known_line_within_its_errors():
    fits = [fit_correction(scattered([1.5e3, 4e3, 2e4, 1e5], n), -0.6).meta for n in range(150)]
    for name, true in (("n_intercept", 5), ("n_slope", -0.7)):
        pulls = np.array([(fit[name] - true) / fit[f"{name}_error"] for fit in fits])
        assert abs(pulls.mean()) < 0.3 and 0.75 < pulls.std() < 1.2


def test_calibrated_settings_make_a_search_score_like_sigma_p(tmp_path):
    given = {"columns": {"ra": "ra"}, "detection": {"min_stars": 6}}
    options = {
        "ranges": RANGES | {"r_half": (20, 50), "distance": (30, 60), "n_observed": (9, 13)},
        "settings": given,
    }
    options |= {"release": "dr3", "ra": 150, "dec": 20}
    with pytest.raises(GaiaphaseError, match="more --mocks"):
        gaiaphase.calibrate(STARS, tmp_path / "c", mocks=3, **options)
    with pytest.warns(GaiaphaseWarning, match="only n_intercept"):
        fit = gaiaphase.calibrate(STARS, tmp_path / "c", mocks=30, **options)
    settings = Settings.load(tmp_path / "c" / "settings.toml")
    line = {f"detection.{name}": round(fit.meta[name], 4) for name in ("n_intercept", "n_slope")}
    assert settings == Settings.load(given).updated({"method": "paper", "release": "dr3", **line})

    # With the thresholds at the same raw height, the search makes the same regions.
    n, raw = fit["n_fit"][0], rows(tmp_path / "c")["sigma_w"].to_numpy()
    thresholds = {f"detection.{name}_threshold": 20 / n for name in ("region", "peak")}
    options["settings"] = settings.updated(thresholds)
    with pytest.warns(GaiaphaseWarning, match="selection function needs"):
        again = gaiaphase.sensitivity(STARS, tmp_path / "s", mocks=30, min_sigma_p=999, **options)
    used = again.mocks[raw < 50]
    assert list(raw[raw < 50] / used["sigma_w"]) == pytest.approx([n] * len(used), rel=0.01)
    assert np.median(used["sigma_p"].value / used["sigma_w"].value) == pytest.approx(1, abs=0.1)
