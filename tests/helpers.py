"""Stars and fields that several test modules build."""

import numpy as np
import pyarrow as pa

from gaiaphase.detect.field import Field
from gaiaphase.pipeline.loading import Columns
from gaiaphase.settings import Settings
from gaiaphase.sky.projection import deproject, project, unit_vectors
from gaiaphase.sky.tiling import HALF_WIDTH
from gaiaphase.tables.reading import read_tables
from gaiaphase.tables.stars import apply_cuts
from tests.support.real_data import pinned_tables

PAPER = Settings(method="paper")


def index_row(name):
    return next(row for row in pinned_tables() if row["file"] == name)


def field_of(stars, ra, dec, settings=PAPER):
    return Field.cut_out(Columns(apply_cuts(stars, settings.cuts)[0]), ra, dec, settings)


def real_field(shared, name, settings=PAPER, shift=(0, 0)):
    """The field on a real table's centre, or so many degrees east and north of it."""
    row = index_row(name)
    stars = read_tables([shared / row["folder"] / name], columns={}).stars
    centre = deproject(*np.radians(shift), float(row["ra"]), float(row["dec"]))
    return field_of(stars, *map(float, centre), settings)


def star_table(ra, dec, pmra, pmdec, first_id=2**40):
    """The required columns only, for stars that pass the parallax cut."""
    ra, dec, pmra, pmdec = (np.array(a, float) for a in np.broadcast_arrays(ra, dec, pmra, pmdec))
    return pa.table(
        {
            "source_id": first_id + np.arange(len(ra)),
            "ra": ra,
            "dec": dec,
            "pmra": pmra,
            "pmdec": pmdec,
            "parallax": np.zeros(len(ra)),
            "parallax_error": np.full(len(ra), 0.3),
        }
    )


def plain_sky(ra, dec, radius, clumps=(), density=400, seed=0):
    """A cone of evenly spread stars, with 40 more round each (ra, dec, pmra, pmdec) of `clumps`.

    The stars of clump i have ids from (i + 2) * 2**40.
    """
    rng = np.random.default_rng(seed)
    count = int(density * np.pi * radius**2)
    r, turn = np.radians(radius) * np.sqrt(rng.random(count)), rng.uniform(0, 2 * np.pi, count)
    place = deproject(r * np.cos(turn), r * np.sin(turn), ra, dec)
    tables = [star_table(*place, *rng.normal(0, 2.5, (2, count)))]
    for number, (at_ra, at_dec, *motion) in enumerate(clumps):
        place = deproject(*rng.normal(0, np.radians(0.05), (2, 40)), at_ra, at_dec)
        tables.append(star_table(*place, *rng.normal(motion, 0.1, (40, 2)).T, (number + 2) * 2**40))
    return pa.concat_tables(tables)


def same_results(one, other):
    """Assert that two runs hold the same rows."""
    for name in ("candidates", "members", "detections"):
        assert one.arrow(name).equals(other.arrow(name)), name
    fields = [run.arrow("fields").drop_columns(["seconds"]) for run in (one, other)]
    assert fields[0].equals(fields[1])


def searched_sky(run):
    """The union of the squares that a small run searches, in squares, by counting places."""
    done, half = run.fields[run.fields["status"] == "ok"], HALF_WIDTH * 7 / 8
    steps = np.linspace(-0.15, 0.15, 500)
    places = unit_vectors(*deproject(*np.meshgrid(steps, steps), done["ra"][0], done["dec"][0]))
    inside = [np.abs(project(places, ra, dec)).max(axis=0) < half for ra, dec in done["ra", "dec"]]
    return np.any(inside, axis=0).sum() / np.sum(inside) * len(done)
