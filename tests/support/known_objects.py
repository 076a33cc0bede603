"""Catalogued objects, random dwarfs and pieces of real streams, as candidates to classify."""

import csv
from collections.abc import Sequence
from pathlib import Path

import astropy.units as u
import numpy as np
import pyarrow as pa
from astropy.coordinates import SkyCoord
from astropy.table import Table

from gaiaphase.arrays import Floats
from gaiaphase.lists import debris
from gaiaphase.lists.known import read_known
from gaiaphase.lists.magellanic import cloud_of
from gaiaphase.lists.observed import Observed
from gaiaphase.lists.recognition import catalogued, read_hunt
from gaiaphase.lists.rules import KNOWN, Rules
from gaiaphase.references.downloads import References, read_number
from gaiaphase.references.tracks import Track
from gaiaphase.sky.frames import galactic
from gaiaphase.sky.projection import PHASE_SPACE, project, separation, unit_vectors
from gaiaphase.stellar.motion import KM_S, solar_reflex
from gaiaphase.tables.stars import floats

STREAMS = {
    "atlas_aliqa_uma": ("AAU-ATLAS", "AAU-AliqaUma"),
    "c_12": ("C-12",),
    "gd_1": ("GD-1",),
    "indus": ("Indus",),
    "jhelum": ("Jhelum", "Jhelum-a", "Jhelum-b"),
    "ngc_2808": ("NGC2808",),
    "ophiuchus": ("Ophiuchus",),
    "orphan_chenab": ("Orphan-Chenab",),
    "palomar_5": ("Pal5",),
    "phoenix": ("Phoenix",),
    "tucana_iii": ("TucanaIII",),
}
"""The tables of members, and the names of galstreams that are right for each."""
SPEED = 110.0
"""km/s on each axis, of the Milky Way's satellites."""


def lvdb(folder: Path, *tables: str) -> pa.Table:
    """Objects of the Local Volume Database as candidates, with errors typical of a faint one."""
    names = {name: name for name in (*PHASE_SPACE, "distance", "confirmed_galaxy", "rhalf")}
    names |= {"M_V": "m_v", "rhalf_sph_physical": "pc"}
    rows = []
    for table in tables:
        for row in csv.DictReader((folder / f"lvdb_{table}.csv").read_text("utf-8").splitlines()):
            own = {new: read_number(row.get(old, "")) for old, new in names.items()}
            own["r_half"] = 60 * np.degrees(own["pc"] / own["distance"] / 1000)
            own |= {"r_half_error": own["r_half"] / 4, "distance_error": own["distance"] / 15}
            errors = {"m_v_error": 0.5, "pmra_error": 0.05, "pmdec_error": 0.05}
            rows.append({"name": row["name"], "host": row["host"], **own, **errors})
    return pa.Table.from_pylist(rows)


def random_dwarfs(count: int, seed: int = 0, error_factor: float = 1.0) -> pa.Table:
    """Satellites at |b| > 10°, even in the logarithm of distance from 20 to 250 kpc."""
    rng = np.random.default_rng(seed)
    ra, dec = rng.uniform(0, 360, count), np.degrees(np.arcsin(rng.uniform(-1, 1, count)))
    kpc, pc = (np.exp(rng.uniform(np.log(a), np.log(b), count)) for a, b in ((20, 250), (30, 500)))
    error = error_factor * (0.03 + kpc / 1500)
    motion = np.array(solar_reflex(ra, dec, kpc)) + rng.normal(0, SPEED, (2, count)) / KM_S / kpc
    motion += rng.normal(0, error, (2, count))
    columns = {"ra": ra, "dec": dec, "pmra": motion[0], "pmdec": motion[1], "distance": kpc}
    columns |= {
        "pmra_error": error,
        "pmdec_error": error,
        "distance_error": error_factor * kpc / 15,
    }
    columns["r_half"] = 60 * np.degrees(pc / kpc / 1000)
    return pa.table(columns).filter(np.abs(galactic(ra, dec)[1]) > 10)


def neighbours(path: Path, radius: float, least: int) -> list[dict[str, Floats]]:
    """A stream's real members in groups that do not overlap, of at least so many stars."""
    stars = Table.read(path)
    columns = {name: np.ma.filled(stars[name], np.nan).astype(float) for name in PHASE_SPACE}
    columns["distance"] = np.ma.filled(stars["d_orb"], np.nan).astype(float)
    ra, dec, groups = columns["ra"], columns["dec"], []
    left = np.isfinite(columns["pmra"])
    for index in range(len(ra)):
        near = left & (separation(ra, dec, ra[index], dec[index]) < radius)
        if left[index] and near.sum() >= least:
            groups.append({name: np.asarray(values[near]) for name, values in columns.items()})
            left &= ~near
    return groups


def middle(group: dict[str, Floats]) -> dict[str, float]:
    """The medians of a group, with RA taken the short way round."""
    unwrapped = group | {"ra": (group["ra"] - group["ra"][0] + 180) % 360 - 180 + group["ra"][0]}
    return {name: float(np.median(values)) for name, values in unwrapped.items()}


def clumps(path: Path) -> pa.Table:
    """Knots of a stream's real members, as candidates."""
    more = {"r_half": 25.0, "pmra_error": 0.08, "pmdec_error": 0.08}
    return pa.Table.from_pylist([middle(group) | more for group in neighbours(path, 0.8, 5)])


def segments(path: Path) -> pa.Table:
    """Straight fits to pieces of a stream's real members, each a stream of its own."""
    rows = []
    for number, group in enumerate(neighbours(path, 4, 15), 1):
        row = middle(group)
        xy = np.degrees(project(unit_vectors(group["ra"], group["dec"]), row["ra"], row["dec"]))
        spread, axes = np.linalg.eigh(np.cov(xy))
        axis = axes[:, 1] * np.sign(axes[0, 1])
        row |= {f"{n}_gradient": np.polyfit(axis @ xy, group[n], 1)[0] for n in ("pmra", "pmdec")}
        row |= {"width": np.sqrt(spread[0]), "length": np.sqrt(12 * spread[1]), "ts": 100.0}
        rows.append(row | {"position_angle": np.degrees(np.arctan2(*axis)), "stream_id": number})
    return pa.Table.from_pylist(rows)


def debris_of(rows: pa.Table, tracks: Sequence[Track]) -> list[str | None]:
    """The Cloud or catalogued stream that each row is given to."""
    seen = Observed.of(rows)
    return [a or b for a, b in zip(cloud_of(seen), debris.stream_of(seen, tracks), strict=True)]


def known_objects(shared: Path) -> pa.Table:
    """All that the targets are compared with."""
    references, rules = References(shared / "reference"), Rules()
    objects = pa.concat_tables([read_known(cut, references, rules) for cut in KNOWN])
    return catalogued(objects, read_hunt(References(shared / "maps"), rules))


def sized(folder: Path) -> dict[str, pa.Table]:
    """The confirmed dwarfs within 1 Mpc and fainter than M_V = −14, and the Galaxy's globulars."""
    dwarfs, clusters = lvdb(folder, "dwarf_all"), lvdb(folder, "gc_harris", "gc_mw_new")
    near = (floats(dwarfs, "distance") < 1000) & (floats(dwarfs, "m_v") > -14)
    found = {"dwarf": dwarfs.filter(near & (floats(dwarfs, "confirmed_galaxy") == 1))}
    found["cluster"] = clusters
    return {k: t.filter(np.isfinite(floats(t, "pc") + floats(t, "m_v"))) for k, t in found.items()}


def parts(hosts: pa.Table, each: int, seed: int = 0) -> pa.Table:
    """Mock clumps of the stars of each host, from 1 to 20 half-light radii from its centre.

    Their motions scatter by their errors and by 10 km/s, and their distances by 15%.
    """
    rng = np.random.default_rng(seed)
    hosts = hosts.take(np.repeat(np.arange(len(hosts)), each))
    count, r_half, kpc = len(hosts), floats(hosts, "r_half"), floats(hosts, "distance")
    offset = r_half / 60 * 20 ** rng.uniform(0, 1, count) * u.deg
    centres = SkyCoord(floats(hosts, "ra"), floats(hosts, "dec"), unit="deg")
    places = centres.directional_offset_by(rng.uniform(0, 360, count) * u.deg, offset)
    columns = {"ra": places.ra.deg, "dec": places.dec.deg}
    error = rng.uniform(0.03, 0.3, count)
    for name in ("pmra", "pmdec"):
        scatter = rng.normal(0, np.hypot(error, 10 / KM_S / kpc))
        columns |= {name: floats(hosts, name) + scatter, f"{name}_error": error}
    distance = np.maximum(kpc * rng.lognormal(0, 0.15, count), 8)  # The search fits none nearer.
    columns |= {"distance": distance, "distance_error": distance / 10}
    return pa.table(columns | {"r_half": r_half * rng.uniform(0.3, 1, count)})
