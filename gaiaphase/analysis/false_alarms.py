"""Rebuilding the calibration of p_field, by searching fields that hold no dwarf."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from operator import call
from pathlib import Path

import numpy as np

from gaiaphase.analysis.empty_skies import SyntheticSky, scrambled_sky
from gaiaphase.analysis.false_alarms_tail import FEWEST, Trial, fit_tails
from gaiaphase.compute.cluster import Address
from gaiaphase.compute.driver import Compute, Driver, Progress
from gaiaphase.detect.depth import WIDE_STARS
from gaiaphase.detect.detection import CutOut
from gaiaphase.errors import InputError
from gaiaphase.folders import write_file
from gaiaphase.limits import SCALES, check_count
from gaiaphase.model.constants import SEARCHED_SHARE
from gaiaphase.pipeline.batches import Batch, make_batches
from gaiaphase.pipeline.inputs import Input, Inputs, open_input
from gaiaphase.pipeline.loading import BatchStars
from gaiaphase.pipeline.plan import Area, Centres, plan_fields, with_wide_fields
from gaiaphase.pipeline.position import search_position
from gaiaphase.releases import DEFAULT_RELEASE, RELEASES
from gaiaphase.settings import Calibration, Cuts, Settings, SettingsLike
from gaiaphase.sky.frames import GALACTIC_AXES
from gaiaphase.sky.projection import angles
from gaiaphase.sky.tiling import HALF_WIDTH_DEG

DENSITIES = (
    (100, 0.0),
    (1_000, 0.35),
    (3_000, 0.75),
    (10_000, 0.92),
    (40_000, 0.985),
    (400_000, 1),
)
"""Stars per synthetic field, each with the share of the fields that have fewer. They only decide
where the trials are spent."""
INNER_WIDTH = 0.7
"""Tuned on a tiled empty sky: a trial counts the candidates in this share of its field's width.
There one field finds 96% of those that a tiling does, and nearer to its edges far fewer."""
COLUMN_SETS = tuple(
    (*errors, *g, *colour)
    for errors, g, colour in product(
        ((), ("pmra_error", "pmdec_error")), ((), ("phot_g_mean_mag",)), ((), ("bp_rp",))
    )
)
"""What is left out of the synthetic fields, in turn."""

_RELEASES = (DEFAULT_RELEASE, *sorted({each.astrometry for each in RELEASES.values()}))
"""The releases of the synthetic fields, in turn. The default one has two turns."""
_PER_TASK = 40
_FEWER = dict(zip(SCALES, (1, 10, 25), strict=True))  # times fewer trials, since each costs more
_WORTH_A_CLUSTER = 400
_LEAST_COVERAGE = 0.1


def false_alarms(
    out: str | os.PathLike[str],
    inputs: "Inputs | None" = None,
    *,
    fields: int = 4000,
    seed: int = 0,
    min_latitude: float = 0.0,
    settings: SettingsLike = None,
    workers: int | None = None,
    scheduler: Address = None,
    progress: Progress | None = None,
) -> Calibration:
    """Write a calibration, which a search takes as the setting `likelihood.calibration`.

    Parameters
    ----------
    out
        The JSON file to write.
    inputs
        A HATS catalogue or tables, as for a search. Their fields are scrambled: the stars trade
        places, so that the coverage and the density stay and no clump in motion does. By default
        the fields are synthetic, of every density, set of columns and release.
    fields
        How many of 2° to search. Wide fields are added: a tenth as many of 8°, and a twenty-fifth
        of 20°. An input with fewer has each scrambled several times.
    seed
        The same arguments give the same file, whatever the workers.
    min_latitude
        Leave out the input's fields that are nearer than this to the Galactic plane.
    settings, workers, scheduler, progress
        As for a search.
    """
    path = Path(out).expanduser()
    # Every clump gets its last fit, so that no earlier calibration has a say in this one.
    rules = Settings.load(settings).updated({"method": "likelihood", "likelihood.max_p_field": 1})
    check_count("fields", fields, 10_000_000, 4 * FEWEST)
    check_count("seed", seed)
    if path.is_dir() or not os.access(path.parent, os.W_OK) or not path.parent.is_dir():
        raise InputError(f"{path}: must be a file in a folder that exists and can be written to")
    if inputs is None and rules.cuts != Cuts():
        raise InputError("cuts: synthetic fields have the default cuts; give a catalogue")
    compute, trials = Compute(workers, scheduler, progress), list[Trial]()
    if inputs is None:
        origin = f"{fields} synthetic fields"
        tasks = [
            partial(synthetic_trials, some, seed, rules, scale)
            for scale in rules.scales[::-1]
            for some in _split(0, fields // _FEWER[scale], scale)
        ]
        with compute.start(fields, _WORTH_A_CLUSTER) as driver:
            trials = _run(driver, tasks)
    else:
        source = open_input(inputs, rules)
        origin = f"scrambled fields of {Path(name := source.names[0]).name}"
        centres = with_wide_fields(plan_fields(Area(min_latitude=min_latitude), source), source)
        with compute.start(fields, _WORTH_A_CLUSTER) as driver:
            for scale in rules.scales:
                own, count = centres[centres.scale == scale], fields // _FEWER[scale]
                trials += _scrambled_trials(driver, source, own, count, seed)
                if not trials:
                    raise InputError(f"{name}: covers too little of any field to calibrate on")
    calibration = fit_tails(trials, f"{origin}, seed {seed}", rules.cuts)
    write_file(path, calibration.model_dump_json(indent=1) + "\n")
    return calibration


def run_trial(sky: CutOut, ra: float, dec: float, scale: int) -> Trial:
    """Search a field that is not empty as a run would, and note the candidates in its middle."""
    found = search_position(sky, ra, dec, [scale])
    assert found.conditions is not None
    edge, rows = INNER_WIDTH * HALF_WIDTH_DEG * scale / 2, [d.figures for d in found.candidates]
    exposure = found.conditions.share * (INNER_WIDTH / SEARCHED_SHARE) ** 2
    inner = tuple(row["ts"] for row in rows if row["field_offset"] < edge)
    return Trial(found.conditions, exposure, inner)


def synthetic_sky(number: int, seed: int, settings: Settings, scale: int = 2) -> SyntheticSky:
    """One of a series of places over the sky, the denser ones nearer to the Galactic plane."""
    rng = np.random.default_rng([seed, number, scale])
    counts, shares = np.transpose(DENSITIES)
    stars = np.exp(np.interp(rng.random(), shares, np.log(counts)))
    latitude = np.arcsin(rng.uniform(0.3, 1) * min(3000 / stars, 1) ** 0.3) * rng.choice([-1, 1])
    turn = rng.uniform(0, 2 * np.pi)
    direction = np.array([np.cos(turn), np.sin(turn), np.tan(latitude)]) @ GALACTIC_AXES
    ra, dec = map(float, angles(direction))
    release = settings.release or _RELEASES[number // len(COLUMN_SETS) % len(_RELEASES)]
    if scale > 2:
        # A denser one would keep no more stars, only brighter ones.
        stars = min(stars, 2 * WIDE_STARS / (scale / 2) ** 2)
    ignored = [*settings.likelihood.ignore, *COLUMN_SETS[number % len(COLUMN_SETS)]]
    settings = settings.updated({"release": release, "likelihood.ignore": ignored})
    return SyntheticSky(ra, dec, stars, settings, [seed, number, scale], scale)


def synthetic_trials(
    numbers: Sequence[int], seed: int, settings: Settings, scale: int = 2
) -> list[Trial]:
    """Search some of the series of synthetic fields."""
    skies = (synthetic_sky(number, seed, settings, scale) for number in numbers)
    return [run_trial(sky, sky.ra, sky.dec, scale) for sky in skies]


def _run(driver: Driver, tasks: Sequence[Callable[[], list[Trial]]]) -> list[Trial]:
    counting = f"{len(tasks):,} batches"
    results = dict(driver.results(call, tasks, "false_alarms", counting, "a field failed"))
    return [trial for task in tasks for trial in results[task]]


def _split(start: int, stop: int, scale: int) -> list[range]:
    size = -(-_PER_TASK // _FEWER[scale])
    return [range(at, min(at + size, stop)) for at in range(start, stop, size)]


def _scrambled_trials(
    driver: Driver, source: Input, centres: Centres, count: int, seed: int
) -> list[Trial]:
    """About so many trials on fields of one scale, or none if none is of use."""
    chosen = np.random.default_rng(seed).permutation(len(centres))[:count]
    batches = make_batches(centres[np.sort(chosen)], source)
    # The first turn shows how many of the fields hold enough stars to be of use.
    trials = _run(driver, [partial(_scrambled, batch, range(1), seed) for batch in batches])
    if trials:
        again = product(batches, _split(1, -(-count // len(trials)), int(centres.scale[0])))
        trials += _run(driver, [partial(_scrambled, *each, seed) for each in again])
    return trials


def _scrambled(batch: Batch, turns: range, seed: int) -> list[Trial]:
    stars, trials = BatchStars(batch), []
    for index, number in enumerate(batch.fields.field_id.tolist()):
        field = stars.planned(index)
        if not field.is_empty and field.coverage >= _LEAST_COVERAGE:
            rngs = (np.random.default_rng([seed, number, turn]) for turn in turns)
            skies = (scrambled_sky(stars.field, field, rng) for rng in rngs)
            trials += [run_trial(sky, field.ra, field.dec, field.scale) for sky in skies]
    return trials
