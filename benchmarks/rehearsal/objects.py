"""The rehearsal's dwarfs, globular clusters and streams: their figures, and their true stars."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from benchmarks.rehearsal.field import old_stars, stars_per_sun
from benchmarks.rehearsal.gaia import TrueStars
from gaiaphase.analysis.forecast import KNOWN_M_V
from gaiaphase.arrays import Floats
from gaiaphase.mocks.census import Census, survey_limit
from gaiaphase.mocks.dwarf import Dwarf
from gaiaphase.mocks.library import ORBIT_DISPERSION
from gaiaphase.references.downloads import read_number, read_rows
from gaiaphase.references.footprints import footprints
from gaiaphase.references.lvdb import TABLES
from gaiaphase.sky.frames import galactic, sky_axes
from gaiaphase.sky.projection import angles, deproject, separation, unit_vectors
from gaiaphase.stellar.motion import KM_S, solar_reflex
from gaiaphase.stellar.population import distance_modulus, luminosity
from gaiaphase.stellar.survey import G_LIMIT
from tests.support.real_data import SHARED

UNKNOWN, KNOWN, GLOBULAR = "unknown dwarf", "known dwarf", "globular"
STREAM, MAGELLANIC, SAGITTARIUS, BACKGROUND = "stream", "Clouds", "Sagittarius", "background"
MIN_LATITUDE = 10.0

_FARTHEST = 1000.0
"""Derived: in kpc; beyond it no old star is brighter than Gaia's limit."""
_MISSING = {"M_V": -4.0, "rhalf_physical": 3.0, "vlos_sigma": 4.0, "metallicity": -2.0}
"""Tuned: what stands for a figure that the database lacks."""
_MOST_DRAWN, _MOST_KEPT = 150_000, 30_000
"""Tuned: an object's most stars before and after crowding. Sagittarius keeps all."""
_TIDAL, _TIDAL_SAGITTARIUS = 8.0, 2.5
"""Tuned: the half-light radii at which a Plummer profile has faded by a further e."""
_CROWDED, _CROWDED_SLOPE = 5e5, 0.2
"""Tuned: stars a square degree that hide half of those of G = 20, and its dex a magnitude."""
_PER_DEGREE, _WIDTHS = (6.0, 35.0), (0.1, 0.25, 3.0)
"""Tuned to the tables of real members: stars to G = 20 a degree; the least, usual and most σ."""
_SAGITTARIUS_LIGHT, _SAGITTARIUS_WIDTH = 4e4, 3.5
"""Tuned: solar luminosities in a degree of its stream, and its σ in degrees."""

Row = Mapping[str, str]


@dataclass(frozen=True)
class Body:
    """A dwarf or a cluster."""

    name: str
    origin: str
    figures: Dwarf
    metallicity: float = -2.2
    receding: float = 0.0
    """In km/s. It makes a wide object's motions converge."""
    beyond_surveys: bool = False
    """Whether the forecast would count it as a discovery."""

    @property
    def outline(self) -> tuple[Floats, float]:
        """Unit vectors, and the degrees from them within which its stars lie."""
        own = self.figures
        return unit_vectors([own.ra], [own.dec]), 3 * _TIDAL * own.angular_size

    def stars(self, rng: np.random.Generator) -> TrueStars:
        """A Plummer profile with a soft edge, less the stars that are lost in a crowded core.

        Σ = N / (π a² (1 − e) (1 + r²/a²)²),    kept = 1 / (1 + (Σ / Σ_crowded(G))²)
        """
        own, whole = self.figures, self.origin == SAGITTARIUS
        faintest = G_LIMIT - float(distance_modulus(own.distance))
        mean = float(luminosity(own.m_v)) * stars_per_sun(faintest)
        n = rng.poisson(mean if whole else min(mean, _MOST_DRAWN))
        enclosed, phase = rng.random(n), rng.uniform(0, 2 * np.pi, n)
        radius = np.sqrt(enclosed / (1 - enclosed))
        g, bp_rp = old_stars(np.full(n, own.distance), faintest, self.metallicity, rng)
        area = np.pi * own.angular_size**2 * (1 - own.ellipticity) * (1 + radius**2) ** 2
        crowding = mean / area / (_CROWDED * 10 ** (_CROWDED_SLOPE * (20 - g)))
        edge = np.exp(-((radius / (_TIDAL_SAGITTARIUS if whole else _TIDAL)) ** 2))
        at = np.flatnonzero(rng.random(n) < edge / (1 + crowding**2))[: n if whole else _MOST_KEPT]

        offset = radius * (np.cos(phase) + 1j * np.sin(phase) * (1 - own.ellipticity))
        offset = offset[at] * np.exp(1j * np.radians(own.position_angle))
        offset *= own.r_half / (1000 * own.distance)
        ra, dec = deproject(offset.imag, offset.real, own.ra, own.dec)
        scale = KM_S * own.distance
        bulk = np.array([own.pmra, own.pmdec, self.receding / scale]) @ sky_axes(own.ra, own.dec)
        motions = rng.normal(bulk @ sky_axes(ra, dec)[:2], own.dispersion / scale)
        astrometry = np.vstack([np.full(len(at), 1 / own.distance), motions])
        return TrueStars(ra, dec, astrometry, g[at], bp_rp[at])


@dataclass(frozen=True)
class Trail:
    """A stream along a track of galstreams (Mateu 2023)."""

    name: str
    origin: str
    track: Floats
    """Rows of RA, Dec, distance, pmra and pmdec, shape (5, points)."""
    width: float
    """The Gaussian σ, in degrees."""
    light: float
    """Solar luminosities in a degree."""

    @property
    def outline(self) -> tuple[Floats, float]:
        """Unit vectors, and the degrees from them within which its stars lie."""
        return unit_vectors(self.track[0], self.track[1]), 5 * self.width + 1

    def stars(self, rng: np.random.Generator) -> TrueStars:
        """A band that fades over the last tenth at each end, and whose density swings by 30%."""
        ra, dec, distances, pmra, pmdec = self.track
        arc = np.cumsum([0, *separation(ra[1:], dec[1:], ra[:-1], dec[:-1])])
        faintest = G_LIMIT - float(distance_modulus(distances.min())) + 0.3
        s = rng.uniform(
            0, arc[-1], rng.poisson(1.3 * self.light * stars_per_sun(faintest) * arc[-1])
        )
        wide = self.origin == SAGITTARIUS
        swing = 1 + 0.3 * np.sin(s / max(4 * self.width, 1) + rng.uniform(0, 2 * np.pi))
        s = s[
            1.3 * rng.random(len(s))
            < swing * np.minimum(np.minimum(s, arc[-1] - s) * 10 / arc[-1], 1)
        ]

        east, north, outward = sky_axes(ra, dec)
        rows = (*outward, *(pmra * east + pmdec * north), distances)
        middle, motion, (distance,) = np.split(
            np.array([np.interp(s, arc, row) for row in rows]), [3, 6]
        )
        # Scatter along the track too, so that its corners leave no mark.
        scatter = rng.normal(0, np.radians(self.width), middle.shape)
        ra, dec = angles((middle + scatter - middle * (scatter * middle).sum(axis=0)).T)
        motions = np.einsum("cn,acn->an", motion, sky_axes(ra, dec)[:2])
        dispersion = 15 if wide else np.interp(self.width, (0.2, 2), (3, 12))
        motions = rng.normal(motions, dispersion / (KM_S * distance))
        distance = distance * np.exp(rng.normal(0, np.radians(self.width), len(s)))
        light = old_stars(distance, faintest, -1.2 if wide else -1.9, rng)
        return TrueStars(ra, dec, np.vstack([1 / distance, motions]), *light)


def known_bodies(rng: np.random.Generator, tables: tuple[str, ...] = TABLES) -> list[Body]:
    """The objects of the Local Volume Database (Pace 2025) within Gaia's reach, but the Clouds."""
    rows: dict[str, tuple[str, Row]] = {}
    for table in tables:
        for row in _rows(f"reference/lvdb_{table}.csv"):
            rows.setdefault(row["key"], (KNOWN if table.startswith("dwarf") else GLOBULAR, row))
    return [
        _body(row, SAGITTARIUS if key == "sagittarius_1" else origin, rows, rng)
        for key, (origin, row) in rows.items()
        if key not in ("lmc", "smc") and read_number(row["distance"]) < _FARTHEST
    ]


def unknown_bodies(count: int, rng: np.random.Generator) -> list[Body]:
    """Satellites of the census, off the plane, and too faint to have been found on plates."""
    sats = Census().draw(4 * count + 100, rng)
    latitude = galactic(sats.ra, sats.dec)[1]
    surveys = footprints(sats.ra, sats.dec, latitude)
    seen = surveys["des"] | surveys["ps1"] & (
        sats.m_v < survey_limit("ps1", sats.r_half, sats.distance)
    )
    chosen = np.flatnonzero((np.abs(latitude) > MIN_LATITUDE) & (sats.m_v > KNOWN_M_V))[:count]
    bodies = []
    for number, at in enumerate(chosen, 1):
        own = {name: float(values[at]) for name, values in sats._asdict().items()}
        own |= {"ellipticity": rng.uniform(0, 0.6), "position_angle": rng.uniform(0, 180)}
        bodies.append(Body(f"unknown {number}", UNKNOWN, Dwarf(**own), beyond_surveys=not seen[at]))
    return bodies


def known_trails(rng: np.random.Generator) -> Iterator[Trail]:
    """For each stream, the newest of its tracks that have measured distances and motions."""
    points, tracks = defaultdict(list), defaultdict(list)
    for row in _rows("streams/stream_tracks_thinned.csv"):
        if row["InfoFlags"][1:3] == "11":
            names = "ra", "dec", "distance", "pm_ra_cosdec", "pm_dec"
            points[row["track"]].append([float(row[name]) for name in names])
    for row in _rows("streams/stream_tracks_summary.csv"):
        tracks[row["StreamName"]].append(row)
    for name, rows in tracks.items():
        # Many tracks are flagged as having distances, and hold 1 kpc throughout.
        trusted = [r for r in rows if min((p[2] for p in points[r["track"]]), default=0) > 1.1]
        if not trusted:
            continue
        track = np.array(points[max(trusted, key=lambda row: row["track"][-4:])["track"]]).T
        if name == "Sagittarius":
            yield Trail(name, SAGITTARIUS, track, _SAGITTARIUS_WIDTH, _SAGITTARIUS_LIGHT)
            continue
        least, usual, most = _WIDTHS
        widths = [width for row in rows if (width := read_number(row["width_phi2"])) > least]
        width = min(*widths or [usual], most)
        stars = np.exp(rng.uniform(*np.log(_PER_DEGREE))) * max(2 * width, 1) ** 0.5
        light = stars / stars_per_sun(20 - float(distance_modulus(np.median(track[2]))))
        yield Trail(name, STREAM, track, width, float(light))


def _rows(name: str) -> list[Row]:
    return read_rows(SHARED / name, lambda row: row, "a reference table")


def _body(
    row: Row, origin: str, rows: Mapping[str, tuple[str, Row]], rng: np.random.Generator
) -> Body:
    """Without a motion it takes its host's, or else that of a random orbit."""

    def figure(name: str) -> float:
        return float(np.nan_to_num(read_number(row[name]), nan=_MISSING.get(name, 0.0)))

    ra, dec, distance = figure("ra"), figure("dec"), figure("distance")
    random = rng.normal(solar_reflex(ra, dec, distance), ORBIT_DISPERSION / (KM_S * distance))
    host = rows[row["host"]][1] if origin == GLOBULAR and row["host"] in rows else row
    measured = ([read_number(each["pmra"]), read_number(each["pmdec"])] for each in (row, host))
    motion = next((each for each in measured if np.isfinite(each).all()), random.tolist())
    size = 1000 * distance * np.tan(np.radians(figure("rhalf") / 60)) or figure("rhalf_physical")
    shape = figure("vlos_sigma"), figure("ellipticity"), figure("position_angle")
    figures = Dwarf(ra, dec, figure("M_V"), size, distance, *shape, *motion)
    return Body(row["name"], origin, figures, figure("metallicity"), figure("vlos_systemic"))
