"""Rebuilding the calibration of p_field, by searching fields that hold no dwarf."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import product
from operator import call
from pathlib import Path

import numpy as np

from gaiaphase.analysis.false_alarms_tail import FEWEST, Trial, fit_tails
from gaiaphase.arrays import Floats
from gaiaphase.compute.cluster import Address
from gaiaphase.compute.driver import Compute, Driver, Progress
from gaiaphase.detect.field import Field
from gaiaphase.detect.likelihood.background import PreparedField
from gaiaphase.detect.likelihood.objects import find_objects
from gaiaphase.detect.likelihood.p_field import Conditions
from gaiaphase.detect.methods import one_thread
from gaiaphase.errors import InputError
from gaiaphase.folders import write_file
from gaiaphase.limits import check_count
from gaiaphase.mocks.field_stars import draw_field
from gaiaphase.pipeline.batches import Batch, make_batches
from gaiaphase.pipeline.inputs import Inputs, open_input
from gaiaphase.pipeline.loading import BatchStars, Columns
from gaiaphase.pipeline.plan import Area, plan_fields
from gaiaphase.releases import DEFAULT_RELEASE
from gaiaphase.settings import Calibration, Cuts, Settings, SettingsLike
from gaiaphase.sky.frames import GALACTIC_AXES, axis_turn, turned
from gaiaphase.sky.projection import angles
from gaiaphase.wavelet.backend import CPU

DENSITIES = (
    (100, 0.0),
    (1_000, 0.35),
    (3_000, 0.75),
    (10_000, 0.92),
    (40_000, 0.985),
    (400_000, 1),
)
"""Stars per synthetic field, each with the share of the fields that have fewer."""
COLUMN_SETS = tuple(
    (*errors, *g, *colour)
    for errors, g, colour in product(
        ((), ("pmra_error", "pmdec_error")), ((), ("phot_g_mean_mag",)), ((), ("bp_rp",))
    )
)
"""What is left out of the synthetic fields, in turn."""

_DR2_SHARE = 0.3  # of the synthetic fields, so that one calibration serves for larger errors too
_PER_TASK = 40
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
        the fields are synthetic, of every density and set of columns.
    fields
        How many to search. An input with fewer has each scrambled several times.
    seed
        The same arguments give the same file, whatever the workers.
    min_latitude
        Leave out the input's fields that are nearer than this to the Galactic plane.
    settings, workers, scheduler, progress
        As for a search.
    """
    path = Path(out).expanduser()
    rules = Settings.load(settings).updated({"method": "likelihood"})
    check_count("fields", fields, 10_000_000, 2 * FEWEST)
    check_count("seed", seed)
    if path.is_dir() or not os.access(path.parent, os.W_OK) or not path.parent.is_dir():
        raise InputError(f"{path}: must be a file in a folder that exists and can be written to")
    if inputs is None and rules.cuts != Cuts():
        raise InputError("cuts: synthetic fields have the default cuts; give a catalogue")
    compute = Compute(workers, scheduler, progress)
    if inputs is None:
        origin = f"{fields} synthetic fields"
        with compute.start(fields, _WORTH_A_CLUSTER) as driver:
            tasks = [partial(synthetic_trials, some, seed, rules) for some in _split(0, fields)]
            trials = _run(driver, tasks)
    else:
        source = open_input(inputs, rules)
        origin = f"scrambled fields of {Path(source.names[0]).name}"
        centres = plan_fields(Area(min_latitude=min_latitude), source)
        chosen = np.random.default_rng(seed).permutation(len(centres))[:fields]
        batches = make_batches(centres[np.sort(chosen)], source)
        with compute.start(fields, _WORTH_A_CLUSTER) as driver:
            # The first turn shows how many of the fields hold enough stars to be of use.
            trials = _run(driver, [partial(_scrambled, batch, range(1), seed) for batch in batches])
            if not trials:
                raise InputError(
                    f"{source.names[0]}: covers too little of any field to calibrate on"
                )
            again = product(batches, _split(1, -(-fields // len(trials))))
            trials += _run(driver, [partial(_scrambled, *each, seed) for each in again])
    calibration = fit_tails(trials, f"{origin}, seed {seed}")
    write_file(path, calibration.model_dump_json(indent=1) + "\n")
    return calibration


def run_trial(field: Field) -> Trial:
    """Search a field that is not empty."""
    with one_thread():
        prepared = PreparedField(field)
        found = find_objects(prepared, CPU)
    return Trial(Conditions.of(prepared), found[0].ts if found else -np.inf)


def synthetic_field(number: int, seed: int, settings: Settings) -> Field:
    """One of a series of fields over the sky, the denser ones nearer to the Galactic plane."""
    rng = np.random.default_rng([seed, number])
    counts, shares = np.transpose(DENSITIES)
    stars = np.exp(np.interp(rng.random(), shares, np.log(counts)))
    latitude = np.arcsin(rng.uniform(0.3, 1) * min(3000 / stars, 1) ** 0.3) * rng.choice([-1, 1])
    turn = rng.uniform(0, 2 * np.pi)
    direction = np.array([np.cos(turn), np.sin(turn), np.tan(latitude)]) @ GALACTIC_AXES
    ra, dec = map(float, angles(direction))
    release = settings.release or ("dr2" if rng.random() < _DR2_SHARE else DEFAULT_RELEASE)
    table = draw_field(ra, dec, round(stars), rng, release=release)
    table = table.drop_columns(list(COLUMN_SETS[number % len(COLUMN_SETS)]))
    return Field.cut_out(Columns(table), ra, dec, settings.updated({"release": release}))


def synthetic_trials(numbers: Sequence[int], seed: int, settings: Settings) -> list[Trial]:
    """Search some of the series of synthetic fields."""
    return [run_trial(synthetic_field(number, seed, settings)) for number in numbers]


def scrambled(field: Field, rng: np.random.Generator) -> Field:
    """The field after its stars have traded places at random. Reddening stays with the star."""
    columns = {name: field.column(name) for name in field.columns}
    places = rng.permutation(len(field))
    columns = moved(columns, columns["ra"][places], columns["dec"][places], field.ra, field.dec)
    return Field.cut_out(columns, field.ra, field.dec, field.settings)


def moved(
    columns: Mapping[str, Floats], ra: Floats, dec: Floats, centre_ra: float, centre_dec: float
) -> dict[str, Floats]:
    """Stars at new positions, with the motions that they had in the axes of a field's centre."""
    angle = axis_turn(columns["ra"], columns["dec"], centre_ra, centre_dec)
    angle -= axis_turn(ra, dec, centre_ra, centre_dec)
    pmra, pmdec = turned(np.array([columns["pmra"], columns["pmdec"]]), angle)
    return {**columns, "ra": ra, "dec": dec, "pmra": pmra, "pmdec": pmdec}


def _run(driver: Driver, tasks: Sequence[Callable[[], list[Trial]]]) -> list[Trial]:
    counting = f"{len(tasks):,} batches"
    results = dict(driver.results(call, tasks, "false_alarms", counting, "a field failed"))
    return [trial for task in tasks for trial in results[task]]


def _split(start: int, stop: int) -> list[range]:
    return [range(at, min(at + _PER_TASK, stop)) for at in range(start, stop, _PER_TASK)]


def _scrambled(batch: Batch, turns: range, seed: int) -> list[Trial]:
    stars, trials = BatchStars.whole(batch), []
    for number, ra, dec in zip(*vars(batch.fields).values(), strict=True):
        field = stars.field(ra, dec)
        if not field.is_empty and field.coverage >= _LEAST_COVERAGE:
            rngs = (np.random.default_rng([seed, number, turn]) for turn in turns)
            trials += [run_trial(scrambled(field, rng)) for rng in rngs]
    return trials
