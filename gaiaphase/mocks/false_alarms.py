"""Rebuilding the calibration of p_field, by searching fields that hold no dwarf."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from gaiaphase.arrays import Floats
from gaiaphase.detect.field import Field
from gaiaphase.detect.likelihood.calibration import Conditions
from gaiaphase.detect.likelihood.model import Scene
from gaiaphase.detect.likelihood.objects import find_objects
from gaiaphase.detect.likelihood.stars import axis_turn, turned
from gaiaphase.detect.search import one_thread
from gaiaphase.errors import GaiaphaseError, InputError
from gaiaphase.files import atomic_path
from gaiaphase.mocks.background import draw_field
from gaiaphase.mocks.checks import MAX_SEED, check_count, check_range
from gaiaphase.mocks.false_alarms_tail import FEWEST, Trial, fit_tails
from gaiaphase.pipeline.batches import Batch, make_batches
from gaiaphase.pipeline.cluster import open_cluster
from gaiaphase.pipeline.inputs import Inputs, open_input
from gaiaphase.pipeline.loading import BatchStars, Columns
from gaiaphase.pipeline.plan import plan_fields
from gaiaphase.pipeline.position import make_area
from gaiaphase.pipeline.tasks import map_tasks
from gaiaphase.settings import Calibration, Cuts, Settings, SettingsLike
from gaiaphase.sky.projection import angles
from gaiaphase.stellar.motion import GALACTIC_AXES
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

_PER_TASK = 40
_WORTH_A_CLUSTER = 400
_LEAST_COVERAGE = 0.05


def false_alarms(
    out: str | os.PathLike[str],
    inputs: "Inputs | None" = None,
    *,
    fields: int = 4000,
    seed: int = 0,
    min_latitude: float = 0.0,
    settings: SettingsLike = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[str, int, int], None] | None = None,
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
    check_count("fields", fields, 10_000_000)
    check_range("fields", fields, 2 * FEWEST, 10_000_000)
    check_count("seed", seed, MAX_SEED)
    if path.is_dir() or not os.access(path.parent, os.W_OK) or not path.parent.is_dir():
        raise InputError(f"{path}: must be a file in a folder that exists and can be written to")
    if inputs is None:
        if rules.cuts != Cuts():
            raise InputError("cuts: synthetic fields have the default cuts; give a catalogue")
        source = f"{fields} synthetic fields, seed {seed}"
        starts = range(0, fields, _PER_TASK)
        numbers = (range(start, min(start + _PER_TASK, fields)) for start in starts)
        tasks = [partial(synthetic_trials, each, seed, rules) for each in numbers]
    else:
        name, tasks = _scrambling(inputs, fields, seed, min_latitude, rules)
        source = f"scrambled fields of {name}, seed {seed}"
    if workers is None and scheduler is None and fields < _WORTH_A_CLUSTER:
        workers = 0

    results: dict[object, list[Trial]] = {}
    with open_cluster(workers=workers, scheduler=scheduler) as client:
        for task, trials in map_tasks(client, _call, tasks, name="false_alarms"):
            if isinstance(trials, GaiaphaseError):
                raise trials
            if isinstance(trials, Exception):
                raise GaiaphaseError(
                    f"{path}: is not written: a field failed: {trials}"
                ) from trials
            results[task] = trials
            if progress:
                progress("batches", len(results), len(tasks))
    calibration = fit_tails([trial for task in tasks for trial in results[task]], source)
    with atomic_path(path) as unfinished:
        unfinished.write_text(calibration.model_dump_json(indent=1) + "\n", encoding="utf-8")
    return calibration


def run_trial(field: Field) -> Trial:
    """Search a field that is not empty."""
    with one_thread():
        scene = Scene.of(field)
        found = find_objects(scene, CPU)
    return Trial(Conditions.of(scene), found[0].ts if found else -np.inf)


def synthetic_field(number: int, seed: int, settings: Settings) -> Field:
    """One of a series of fields over the sky, the denser ones nearer to the Galactic plane."""
    rng = np.random.default_rng([seed, number])
    counts, shares = np.transpose(DENSITIES)
    stars = np.exp(np.interp(rng.random(), shares, np.log(counts)))
    latitude = np.arcsin(rng.uniform(0.3, 1) * min(3000 / stars, 1) ** 0.3) * rng.choice([-1, 1])
    turn = rng.uniform(0, 2 * np.pi)
    direction = np.array([np.cos(turn), np.sin(turn), np.tan(latitude)]) @ GALACTIC_AXES
    ra, dec = map(float, angles(direction))
    release = settings.release or ("dr2" if rng.random() < 0.3 else "dr3")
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


def _scrambling(
    inputs: Inputs, fields: int, seed: int, min_latitude: float, settings: Settings
) -> tuple[str, list[partial[list[Trial]]]]:
    source = open_input(inputs, settings)
    centres = plan_fields(make_area(None, None, None, None, min_latitude, None), source)
    chosen = np.random.default_rng(seed).permutation(len(centres))[:fields]
    repeats = -(-fields // max(len(chosen), 1))
    turns = [range(at, min(at + _PER_TASK, repeats)) for at in range(0, repeats, _PER_TASK)]
    batches = make_batches(centres[np.sort(chosen)], source, settings)
    tasks = [partial(_scrambled_trials, *each, seed, settings) for each in product(batches, turns)]
    return Path(source.names[0]).name, tasks


def _scrambled_trials(batch: Batch, turns: range, seed: int, settings: Settings) -> list[Trial]:
    stars, trials = BatchStars(batch, settings), []
    if stars.errors:
        raise GaiaphaseError(next(iter(stars.errors.values())))
    for number, ra, dec in zip(
        batch.fields.field_id, batch.fields.ra, batch.fields.dec, strict=True
    ):
        field = stars.field(ra, dec)
        if not field.is_empty and field.coverage >= _LEAST_COVERAGE:
            rngs = (np.random.default_rng([seed, number, turn]) for turn in turns)
            trials += [run_trial(scrambled(field, rng)) for rng in rngs]
    return trials


def _call(task: Callable[[], list[Trial]]) -> list[Trial]:
    return task()
