"""Real tables on which `measure` is checked, their known objects, and places in them."""

import time
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import numpy as np
from astropy.table import Table
from scipy.spatial import KDTree

from gaiaphase.arrays import Bools, Floats, Ints
from gaiaphase.detect.field import Field
from gaiaphase.measurement.assessment import assess
from gaiaphase.measurement.outcome import Expected, Measurement
from gaiaphase.references.downloads import read_number, read_rows
from gaiaphase.references.lvdb import GLOBULARS
from gaiaphase.settings import Cuts, Settings
from gaiaphase.sky.frames import axis_turn, turned
from gaiaphase.sky.projection import deproject, project, separation, unit_vectors
from gaiaphase.tables.reading import read_tables
from gaiaphase.tables.stars import G_BAND, apply_cuts, floats
from tests.support.likelihood_fields import HOST_PARALLAX, Columns, as_columns
from tests.support.real_data import SHARED, pinned_tables

COVERED = 2.0
"""Arcmin. A table covers a place if it has a row this near, whether or not that passes the cuts."""
_QUANTITIES = {name: name for name in ("pmra", "pmdec", "ellipticity", "position_angle")}
_QUANTITIES |= {"r_half": "rhalf", "distance": "distance", "m_v": "M_V"}
"""Our names, and the database's."""


class Known(NamedTuple):
    """An object of the Local Volume Database (Pace 2025)."""

    name: str
    key: str
    host: str
    ra: float
    dec: float
    values: dict[str, float]
    errors: dict[str, tuple[float, float]]
    """Under our names. The errors are below and above, and 0 where none is given."""

    def given(self, *names: str) -> Expected:
        """Its position, and these quantities as priors. A missing error takes the default."""
        priors = {name: self.values[name] for name in names}
        priors |= {f"{name}_error": sum(self.errors[name]) / 2 or np.nan for name in names}
        return Expected(self.ra, self.dec, rough=False, **priors)

    def pull(self, figures: Mapping[str, float], name: str) -> float:
        """Ours less theirs, over both errors; theirs is the one on our side. NaN if unknown."""
        offset = figures.get(name, np.nan) - self.values[name]
        errors = figures.get(f"{name}_error", np.nan), self.errors[name][int(offset > 0)]
        return float(offset / np.hypot(*errors))


@cache
def database() -> dict[str, Known]:
    """Its dwarfs and clusters, by key."""

    def known(row: Mapping[str, str]) -> Known:
        def error(column: str) -> float:
            return float(np.nan_to_num(read_number(row[column])))

        values = {ours: read_number(row[theirs]) for ours, theirs in _QUANTITIES.items()}
        errors = {ours: (error(f"{it}_em"), error(f"{it}_ep")) for ours, it in _QUANTITIES.items()}
        place = float(row["ra"]), float(row["dec"])
        return Known(row["name"], row["key"], row["host"], *place, values, errors)

    paths = (SHARED / "reference" / f"lvdb_{name}.csv" for name in ("dwarf_all", *GLOBULARS))
    return {each.key: each for path in paths for each in read_rows(path, known, "the database")}


class Timed(NamedTuple):
    """A measurement, its CPU seconds, and what it warned of."""

    found: Measurement
    seconds: float
    warned: set[str]


@dataclass(frozen=True)
class Sky:
    """The stars of a real table that pass the cuts."""

    ra: float
    dec: float
    radius: float
    """The circle that holds the table, in degrees."""
    settings: Settings
    columns: Columns
    source_id: Ints
    everything: KDTree
    """The directions of all rows, before the cuts."""

    @property
    def has_g(self) -> bool:
        return G_BAND in self.columns and bool(np.isfinite(self.columns[G_BAND]).any())

    def covers(self, ra: Floats, dec: Floats, arcmin: float | Floats = COVERED) -> Bools:
        return np.asarray(self.everything.query(unit_vectors(ra, dec))[0] < np.radians(arcmin / 60))

    def cut_out(self, ra: float, dec: float, scale: int, *, deep: bool = False) -> Field:
        return Field.cut_out(self.columns, ra, dec, self.settings, scale=scale)

    def measured(self, given: Expected, *, posterior: bool = True) -> Timed:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            start = time.process_time()
            found = assess(self.cut_out, given, posterior=posterior)
        warned = {f"{each.filename}:{each.lineno}: {each.message}" for each in caught}
        return Timed(found, time.process_time() - start, warned)

    def objects(self) -> list[Known]:
        """Those of the database that it covers. A selected table has few rows, even in a dwarf."""
        every = list(database().values())
        ra, dec, size = np.array([(it.ra, it.dec, it.values["r_half"]) for it in every]).T
        held = self.covers(ra, dec, np.fmax(COVERED, np.minimum(size / 2, 3 * COVERED)))
        return [every[number] for number in np.flatnonzero(held)]


def table_names(*starts: str) -> list[str]:
    return [row["file"] for row in pinned_tables() if row["file"].startswith(starts)]


def _pinned(name: str) -> dict[str, str]:
    return next(row for row in pinned_tables() if row["file"] == name)


@cache
def real_sky(name: str, max_pm: float = Cuts().max_pm) -> Sky:
    row, cuts = _pinned(name), Cuts(max_pm=max_pm)
    stars = read_tables([SHARED / row["folder"] / name], columns={}).stars
    everything = KDTree(unit_vectors(floats(stars, "ra"), floats(stars, "dec")))
    stars, _ = apply_cuts(stars, cuts)
    settings = Settings.model_validate({"release": row["release"].lower(), "cuts": cuts})
    ra, dec, radius = (float(row[key]) for key in ("ra", "dec", "radius_deg"))
    ids = stars["source_id"].to_numpy()
    return Sky(ra, dec, radius, settings, as_columns(stars), ids, everything)


def published(name: str, column: str) -> dict[int, float]:
    """A table's own probabilities of membership, by source_id."""
    form = "fits" if name.endswith(".fits") else "ascii"
    table = Table.read(SHARED / _pinned(name)["folder"] / name, format=form)
    table.rename_columns(table.colnames, [each.lower() for each in table.colnames])
    return dict(zip(table["source_id"].tolist(), table[column].tolist(), strict=True))


def planted_sky(
    cluster: Known, table: str, host: str, shift: tuple[float, float]
) -> tuple[Sky, int]:
    """A real field with a real cluster's members, which come last, and their number.

    The members, those above 0.5 in `table`, stay where they are, so that their motion suits the
    Sun's reflex. The field is moved to them as a whole, from `shift` degrees east and north of its
    centre. They lose the columns that it lacks, and take its cut in parallax if it has one.
    """
    own, field, theirs = real_sky(table), real_sky(host), published(table, "memberprob")
    kept = np.array([theirs[each] > 0.5 for each in own.source_id.tolist()])
    if field.columns["parallax"].max() <= HOST_PARALLAX:
        kept &= own.columns["parallax"] < HOST_PARALLAX

    stars, to = dict(field.columns), (cluster.ra, cluster.dec)
    ra, dec = map(float, deproject(np.radians(shift[0]), np.radians(shift[1]), field.ra, field.dec))
    x, y = project(unit_vectors(stars["ra"], stars["dec"]), ra, dec)
    turn = axis_turn(stars["ra"], stars["dec"], ra, dec)
    stars["ra"], stars["dec"] = deproject(x, y, *to)
    turn -= axis_turn(stars["ra"], stars["dec"], *to)
    motion = turned(np.array([stars["pmra"], stars["pmdec"]]), turn)
    stars["pmra"], stars["pmdec"] = motion
    slow = np.abs(motion).max(axis=0) < field.settings.cuts.max_pm

    columns = {
        name: np.concatenate([values[slow], own.columns[name][kept]])
        for name, values in stars.items()
        if name in own.columns
    }
    ids = np.concatenate([field.source_id[slow], own.source_id[kept]])
    everything = KDTree(unit_vectors(columns["ra"], columns["dec"]))
    sky = replace(field, ra=to[0], dec=to[1], columns=columns, source_id=ids, everything=everything)
    return sky, int(kept.sum())


def blank_places(
    names: list[str], count: int, rng: np.random.Generator
) -> tuple[list[tuple[str, float, float]], float]:
    """So many covered places, on the widest square lattice that has them, and its step in degrees.

    They lie more than 0.25° and five half-light radii from any object of the database.
    """
    known = np.array([(it.ra, it.dec, it.values["r_half"]) for it in database().values()])
    reach, step = np.fmax(5 * known[:, 2] / 60, 0.25), 1.0
    offsets = rng.random((len(names), 2))
    places: list[tuple[str, float, float]] = []
    while len(places) < count:
        places, step = [], 0.97 * step
        for name, offset in zip(names, offsets, strict=True):
            sky = real_sky(name)
            nodes = np.arange(-(most := int(sky.radius / step) + 1), most)
            lattice = step * (np.reshape(np.meshgrid(nodes, nodes), (2, -1)) + offset[:, None])
            ra, dec = deproject(np.radians(lattice[0]), np.radians(lattice[1]), sky.ra, sky.dec)
            kept = sky.covers(ra, dec) & (np.hypot(*lattice) < sky.radius)
            near = separation(known[:, 0], known[:, 1], sky.ra, sky.dec) < sky.radius + reach
            for number in np.flatnonzero(near):
                kept &= separation(ra, dec, *known[number, :2]) > reach[number]
            places += [
                (name, *at) for at in zip(ra[kept].tolist(), dec[kept].tolist(), strict=True)
            ]
    return [places[number] for number in rng.permutation(len(places))[:count]], step
