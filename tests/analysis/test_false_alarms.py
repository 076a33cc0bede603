"""The calibration of p_field: its fit, its file, and the command that rebuilds it."""

from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from gaiaphase.analysis.false_alarms import false_alarms, run_trial, scrambled, synthetic_field
from gaiaphase.analysis.false_alarms_tail import Trial, fit_tails
from gaiaphase.detect.likelihood.background import PreparedField
from gaiaphase.detect.likelihood.objects import find_objects
from gaiaphase.detect.likelihood.p_field import Conditions, built_in, p_field, ts_at
from gaiaphase.errors import InputError
from gaiaphase.settings import Calibration, Cuts, Likelihood, Settings, Tail
from gaiaphase.sky.projection import separation
from gaiaphase.sky.tiling import field_centres
from gaiaphase.wavelet.backend import CPU
from tests.detect.likelihood_support import DEC, LIKELIHOOD, RA, background, dwarf, search
from tests.helpers import field_of

EVERY_COLUMN = "astrometry+errors+g+colour"


def narrow(calibration=None):
    return Likelihood(calibration=calibration, scales=(2,))


def test_the_fit_recovers_a_known_law_across_density_columns_and_coverage():
    rng, trials = np.random.default_rng(0), []

    def location(conditions):
        extra = 2 * (conditions.columns != "astrometry")
        return 24 + np.log10(conditions.stars) + extra + 2.4 * np.log(conditions.share)

    for number in range(8000):
        columns = ("astrometry", EVERY_COLUMN)[number % 2]
        conditions = Conditions(columns, 10 ** rng.uniform(2, 5), rng.uniform(0.2, 1))
        trials.append(Trial(conditions, rng.gumbel(location(conditions), 2.4)))
    calibration = fit_tails(trials, "a known law", Cuts())
    for conditions in (Conditions("astrometry", 500, 1), Conditions(EVERY_COLUMN, 30_000, 0.3)):
        for chance in (0.1, 0.001):
            ts = location(conditions) - 2.4 * np.log(-np.log1p(-chance))
            assert p_field(ts, conditions, narrow(calibration)) == pytest.approx(chance, rel=0.35)


def test_the_built_in_calibration_has_every_set_of_columns_and_fits_fresh_fields():
    assert len(built_in().tails) == 8 * 3
    fields = (synthetic_field(number, 12345, Settings()) for number in range(200))
    trials = [run_trial(field) for field in islice((f for f in fields if len(f) < 5000), 48)]
    assert {trial.conditions.columns for trial in trials} == {
        n for n in built_in().tails if "@" not in n
    }
    chances = np.array([p_field(trial.ts, trial.conditions, narrow()) for trial in trials])
    # 12 are expected, and these bounds hold 99% of a binomial distribution.
    assert 5 <= (chances < 0.25).sum() <= 20
    assert chances.min() > 1e-4


def test_the_fit_gives_each_scale_its_own_tail():
    rng, levels = np.random.default_rng(0), {2: 28, 8: 24}
    each = {scale: Conditions("astrometry", 5000, 1, scale) for scale in levels}
    trials = [Trial(each[s], rng.gumbel(levels[s], 2.3)) for s in levels for _ in range(2000)]
    calibration = fit_tails(trials, "two laws", Cuts())
    for scale, level in levels.items():
        assert p_field(
            level + 2.3 * np.log(100), each[scale], narrow(calibration)
        ) == pytest.approx(0.01, rel=0.3)


def test_the_far_tail_is_longer_only_below_its_rate():
    tail = Tail(stars=(1000,), location=(20,), scale=(2,), fields=1, far_rate=0.01, far_stretch=3)
    own = Calibration(model=2, source="a test", tails={"astrometry": tail})
    conditions, bend = Conditions("astrometry", 1000, 0.5), 20 + 2 * np.log(100)
    for ts, rate in ((20, 1), (bend - 2, 0.01 * np.e), (bend, 0.01), (bend + 6, 0.01 / np.e)):
        chance = 1 - np.exp(-0.5 * rate)
        assert p_field(ts, conditions, narrow(own)) == pytest.approx(chance)
        assert ts_at(chance, conditions, narrow(own)) == pytest.approx(ts)


def test_scrambling_keeps_the_places_and_breaks_up_a_dwarf():
    field = field_of(pa.concat_tables([background(1500), dwarf(40)]), RA, DEC, LIKELIHOOD)
    mixed = scrambled(field, np.random.default_rng(0))
    assert np.sort(mixed.column("ra")) == pytest.approx(np.sort(field.column("ra")))
    assert run_trial(field).ts > 100 > 42 > run_trial(mixed).ts


def test_the_command_calibrates_on_a_table_and_a_search_uses_the_file(cli, tmp_path):
    ra, dec = (float(values[10_000]) for values in field_centres())
    stars = background(1200, ra=ra, dec=dec)
    inner = separation(stars["ra"], stars["dec"], ra, dec) < 1
    pq.write_table(stars.filter(inner), tmp_path / "stars.parquet")
    done = cli("false-alarms", "stars.parquet", "--out", "mine.json", "--fields", 200)
    assert done.returncode == 0, done.stderr
    settings = LIKELIHOOD.updated({"likelihood.calibration": str(tmp_path / "mine.json")})
    assert list(settings.likelihood.calibration.tails) == [EVERY_COLUMN]
    # The content is the setting, so that a run keeps it and remote workers need no file.
    (tmp_path / "mine.json").unlink()
    assert Settings.load(settings.model_dump(mode="json")) == settings
    conditions = Conditions(EVERY_COLUMN, 1200, 1)
    ratio = p_field(33, conditions, settings.likelihood) / p_field(33, conditions, Likelihood())
    assert 1 / 3 < ratio < 3


def test_a_search_takes_p_field_from_the_calibration_and_cuts_on_it():
    tail = Tail(stars=(1000,), location=(100,), scale=(100,), fields=1)
    own = Calibration(model=1, source="a test", tails={EVERY_COLUMN: tail})
    settings = LIKELIHOOD.updated({"likelihood.calibration": own})
    tables = background(1000), dwarf(20)
    assert not search(*tables, settings=settings)
    [best, *_] = search(*tables, settings=settings.updated({"likelihood.max_p_field": 1}))
    tries = 1 + 1 / 16 + 1 / 100
    expected = 1 - np.exp(-tries * np.exp((100 - best.figures["ts"]) / 100))
    assert best.figures["p_field"] == pytest.approx(expected, rel=0.01)
    assert search(*(each.drop_columns(["bp_rp"]) for each in tables), settings=settings)


@pytest.mark.parametrize(
    ("text", "cause"),
    [(None, "cannot be read"), ("[1", "is not a calibration"), ('{"model": 0}', "model")],
)
def test_a_bad_calibration_file_is_named(tmp_path, text, cause):
    if text:
        (tmp_path / "bad.json").write_text(text)
    with pytest.raises(InputError, match=rf"bad\.json: .*{cause}"):
        Settings().updated({"likelihood.calibration": str(tmp_path / "bad.json")})


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("no/such.json", {}, "such.json: must be a file in a folder that exists"),
        ("a.json", {"fields": 3}, "fields: must be"),
        ("a.json", {"settings": {"cuts": {"max_pm": 3}}}, "cuts: synthetic fields"),
    ],
)
def test_bad_options_are_refused_before_any_work(tmp_path, name, options, cause):
    with pytest.raises(InputError, match=cause):
        false_alarms(tmp_path / name, **options)


def test_too_few_high_scores_give_no_calibration():
    with pytest.raises(InputError, match="only 0 of 50"):
        fit_tails([Trial(Conditions("astrometry", 1000, 1), -np.inf)] * 50, "nothing", Cuts())


def test_each_width_of_field_has_a_tail_of_its_own_length():
    rng, lengths = np.random.default_rng(0), {2: 2.2, 20: 5.0}
    trials = [
        Trial(Conditions("astrometry", 10_000, 1.0, scale), ts)
        for scale, length in lengths.items()
        for ts in rng.gumbel(26, length, 2000)
    ]
    tails = fit_tails(trials, "drawn", Cuts()).tails
    fitted = [tails[name].scale[2] for name in ("astrometry", "astrometry@20")]
    assert fitted == pytest.approx(list(lengths.values()), rel=0.1)


def test_the_cut_that_turns_round_a_celestial_pole_makes_no_wide_clump():
    field = synthetic_field(274, 0, Settings(), 20)
    assert field.dec < -75 and run_trial(field).ts < 35
    prepared = PreparedField(field)
    assert prepared.even_pm == pytest.approx(5 / np.sqrt(2))
    prepared.even_pm = np.inf
    assert find_objects(prepared, CPU)[0].ts > 60
