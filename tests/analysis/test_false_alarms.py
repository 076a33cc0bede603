"""The calibration of p_field: its fit, its file, and the command that rebuilds it."""

from itertools import count, islice

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from gaiaphase import Dwarf, draw_dwarf
from gaiaphase.analysis.empty_skies import SyntheticSky, scrambled_sky
from gaiaphase.analysis.false_alarms import false_alarms, run_trial, synthetic_sky
from gaiaphase.analysis.false_alarms_tail import Trial, fit_tails
from gaiaphase.detect.likelihood.p_field import (
    Conditions,
    built_in,
    constants_digest,
    p_field,
    ts_at,
)
from gaiaphase.errors import InputError
from gaiaphase.pipeline.loading import Piece, cut_field, table_of
from gaiaphase.settings import Calibration, Cuts, Likelihood, Settings, Tail
from gaiaphase.sky.projection import separation
from gaiaphase.sky.tiling import field_centres
from gaiaphase.tables.stars import apply_cuts
from tests.detect.likelihood_support import DEC, LIKELIHOOD, RA, background, dwarf, search

EVERY_COLUMN = "astrometry+errors+g+colour"
EVERY_CLUMP = Settings().updated({"likelihood.max_p_field": 1})


def narrow(calibration=None):
    return Likelihood(calibration=calibration, scales=(2,))


def drawn(rng, conditions, location, length):
    """A trial whose candidates follow a known law, down to a ts of 27."""
    number = rng.poisson(conditions.share * np.exp((location - 27) / length))
    return Trial(conditions, conditions.share, tuple(27 + rng.exponential(length, number)))


def test_the_fit_recovers_a_known_law_across_density_columns_release_and_coverage():
    rng, trials = np.random.default_rng(0), []

    def location(conditions):
        extra = 2 * (conditions.columns != "astrometry") - 1.5 * (conditions.release == "dr4")
        return 24 + np.log10(conditions.stars) + extra

    for number in range(60_000):
        columns = ("astrometry", EVERY_COLUMN)[number % 2]
        release = ("dr3", "dr3", "dr4")[number % 3]
        conditions = Conditions(columns, 10 ** rng.uniform(2, 5), rng.uniform(0.2, 1), 2, release)
        trials.append(drawn(rng, conditions, location(conditions), 2.4))
    rules = narrow(fit_tails(trials, "a known law", Cuts()))
    for conditions in (
        Conditions("astrometry", 500, 1),
        Conditions(EVERY_COLUMN, 30_000, 0.3, 2, "dr4"),
    ):
        for rate in (0.05, 0.003):
            ts = location(conditions) - 2.4 * np.log(rate / conditions.share)
            assert -np.log1p(-p_field(ts, conditions, rules)) == pytest.approx(rate, rel=0.2)


def test_each_scale_gets_its_own_tail_and_few_wide_trials_leave_theirs_long():
    rng, laws = np.random.default_rng(0), {2: (28, 2.2, 9000), 8: (22, 5, 9000), 20: (20, 3, 40)}
    trials = [
        drawn(rng, Conditions("astrometry", 10_000, 1.0, scale), location, length)
        for scale, (location, length, fields) in laws.items()
        for _ in range(fields)
    ]
    tails = fit_tails(trials, "three laws", Cuts()).tails
    lengths = [tails[f"astrometry{end}"].scale[2] for end in ("", "@8", "@20")]
    assert lengths == pytest.approx([2.2, 5, 4.5], rel=0.1)
    assert [tails[f"astrometry{end}"].location[2] for end in ("", "@8")] == pytest.approx(
        [28, 22], abs=1
    )


def test_the_built_in_calibration_has_every_set_of_columns_and_fits_fresh_fields():
    assert len(built_in().tails) == 8 * 3
    settings = Settings().updated({"likelihood.max_p_field": 0.4})
    skies = (synthetic_sky(number, 12345, settings) for number in count())
    sparse = islice((sky for sky in skies if 200 < sky.density < 600), 320)
    trials = [run_trial(sky, sky.ra, sky.dec, 2) for sky in sparse]
    assert {t.conditions.columns for t in trials} == {n for n in built_in().tails if "@" not in n}
    chances = np.array([p_field(ts, t.conditions, narrow()) for t in trials for ts in t.ts])
    expected = -np.log(1 - 0.25) * sum(trial.exposure for trial in trials)
    # About 60 are expected. Tails that were 1.5 times too generous would give 4σ more.
    assert 0.4 * expected < (chances < 0.25).sum() < expected + 2.3 * np.sqrt(expected)
    assert chances.min() > 1e-5


def test_p_field_counts_the_coverage_and_the_tries_of_all_scales():
    tail = Tail(stars=(1000,), location=(20,), scale=(2,), fields=1)
    own = Calibration(model=3, source="a test", tails={"astrometry": tail, "astrometry@8": tail})
    rules, ts = Likelihood(calibration=own, scales=(2, 8)), 20 + 2 * np.log(1000)
    for scale, share, rate in ((2, 1, 1.0625e-3), (2, 0.4, 0.425e-3), (8, 0.4, 1.0625e-3)):
        conditions = Conditions("astrometry", 1000, share, scale)
        assert p_field(ts, conditions, rules) == pytest.approx(1 - np.exp(-rate))
        assert ts_at(1 - np.exp(-rate), conditions, rules) == pytest.approx(ts)


def test_a_search_of_a_small_cone_counts_less_than_a_whole_field():
    tail = Tail(stars=(1000,), location=(0,), scale=(10,), fields=1)
    own = Calibration(model=3, source="a test", tails={EVERY_COLUMN: tail})
    settings = LIKELIHOOD.updated({"likelihood.calibration": own, "likelihood.scales": [2]})
    stars, shares = pa.concat_tables([background(3000), dwarf(40)]), []
    for radius in (2, 0.5):
        cone = stars.filter(separation(stars["ra"], stars["dec"], RA, DEC) < radius)
        best = search(cone, settings=settings)[0].figures
        shares.append(-np.log1p(-best["p_field"]) / np.exp(-best["ts"] / 10))
    # The cone covers a quarter of the square that is counted.
    assert shares == pytest.approx([1, 0.255**0.65], rel=0.15)


def test_the_far_tail_is_longer_only_below_its_rate():
    tail = Tail(stars=(1000,), location=(20,), scale=(2,), fields=1, far_rate=0.01, far_stretch=3)
    own = Calibration(model=2, source="a test", tails={"astrometry": tail})
    conditions, bend = Conditions("astrometry", 1000, 0.5), 20 + 2 * np.log(100)
    for ts, rate in ((20, 1), (bend - 2, 0.01 * np.e), (bend, 0.01), (bend + 6, 0.01 / np.e)):
        chance = 1 - np.exp(-0.5 * rate)
        assert p_field(ts, conditions, narrow(own)) == pytest.approx(chance)
        assert ts_at(chance, conditions, narrow(own)) == pytest.approx(ts)


def test_scrambling_keeps_the_places_and_breaks_up_dwarfs_inside_the_field_and_beyond_it():
    sky = SyntheticSky(RA, DEC, 1500, EVERY_CLUMP, [0], 2)
    beyond = draw_dwarf(Dwarf(RA, DEC + 1.4, -5, 60, 50), np.random.default_rng(0))
    stars = pa.concat_tables([table_of(sky(RA, DEC, 4, deep=True)), dwarf(40), beyond])
    stars = Piece.of(apply_cuts(stars, Cuts())[0])

    def real(ra, dec, scale, *, deep=False):
        return cut_field([stars], ra, dec, scale, EVERY_CLUMP, deep=deep)

    mixed = scrambled_sky(real, real(RA, DEC, 2), np.random.default_rng(0))
    for place in ((RA, DEC, 2), (RA, DEC + 0.9, 2)):
        before, after = (np.sort(each(*place).column("ra")) for each in (real, mixed))
        assert after == pytest.approx(before)
        assert (
            max(run_trial(real, *place).ts) > 100 > 42 > max(run_trial(mixed, *place).ts, default=0)
        )


def test_the_command_calibrates_on_a_table_and_a_search_uses_the_file(cli, tmp_path):
    ra, dec = (float(values[10_000]) for values in field_centres())
    stars = background(1200, ra=ra, dec=dec)
    inner = separation(stars["ra"], stars["dec"], ra, dec) < 1
    pq.write_table(stars.filter(inner), tmp_path / "stars.parquet")
    done = cli("false-alarms", "stars.parquet", "--out", "mine.json", "--fields", 200)
    assert done.returncode == 0, done.stderr
    settings = LIKELIHOOD.updated({"likelihood.calibration": str(tmp_path / "mine.json")})
    made = settings.likelihood.calibration
    assert list(made.tails) == [EVERY_COLUMN]
    assert (made.model, made.constants, made.cuts) == (3, constants_digest(), Cuts())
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
    with pytest.raises(InputError, match="50 gave only 0"):
        fit_tails([Trial(Conditions("astrometry", 1000, 1), 1, ())] * 50, "nothing", Cuts())


def test_the_cut_that_turns_round_a_celestial_pole_makes_no_wide_clump():
    settings = EVERY_CLUMP.updated({"likelihood.ignore": ["phot_g_mean_mag"]})
    sky = SyntheticSky(286.5, -77.7, 1000, settings, [0], 20)
    assert max(run_trial(sky, sky.ra, sky.dec, 20).ts, default=0) < 45
