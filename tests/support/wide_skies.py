"""Wide skies of real DR3 stars, with dwarfs, streams and troubles that differ from the model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa
from astropy.coordinates import Latitude, Longitude
from astropy.table import Table
from cdshealpix import to_ring
from cdshealpix.nested import bilinear_interpolation

from gaiaphase.analysis.empty_skies import moved
from gaiaphase.arrays import Bools, Floats
from gaiaphase.mocks.dwarf import Dwarf, draw_dwarf
from gaiaphase.mocks.host import Host
from gaiaphase.sky.frames import galactic
from gaiaphase.sky.projection import deproject, project, unit_vectors
from gaiaphase.stellar.extinction import extinction
from gaiaphase.stellar.survey import survey
from tests.support.likelihood_fields import (
    HOST_PARALLAX,
    HOSTS,
    UNDERSTATED,
    Columns,
    as_columns,
    host,
    population,
)
from tests.support.real_data import SHARED

_JITTER = {"pmra": 0.03, "pmdec": 0.03, "phot_g_mean_mag": 0.08, "bp_rp": 0.03}
_MOTION_JITTER = 0.1
"""A real star serves many times, each time moved by about so much plus this share of its motion."""
_ASTROMETRY = ("parallax", "pmra", "pmdec")


@dataclass
class WideSky:
    """A cone that is filled step by step. Offsets are degrees east and north of its centre."""

    ra: float
    dec: float
    radius: float
    seed: int
    source: int = 0
    """Which of `HOSTS` lends the stars."""

    def __post_init__(self) -> None:
        self.rng, self.parts = np.random.default_rng(self.seed), list[Columns]()

    def place(self, x: Floats | float, y: Floats | float) -> tuple[Floats, Floats]:
        return deproject(np.radians(x), np.radians(y), self.ra, self.dec)

    def offsets(self, stars: Columns) -> Floats:
        return np.degrees(project(unit_vectors(stars["ra"], stars["dec"]), self.ra, self.dec))

    def field(
        self,
        density: float = 625,
        share: Callable[[Floats, Floats], Floats] | None = None,
        source: int | None = None,
        drift: float = 0.0,
    ) -> "WideSky":
        """Add real stars: so many a square degree, or a `share` of that which changes with place.

        `drift` shifts their motions by so many mas/yr for each degree north.
        """
        pool = as_columns(host(self.source if source is None else source))
        x, y = self._even(density)
        if share:
            x, y = np.array([x, y])[:, self.rng.random(len(x)) < share(x, y)]
        chosen = self.rng.integers(len(pool["ra"]), size=len(x))
        stars = {name: values[chosen] for name, values in pool.items()}
        speed = _MOTION_JITTER * np.hypot(stars["pmra"], stars["pmdec"])
        for name, spread in _JITTER.items():
            stars[name] = self.rng.normal(stars[name], spread + speed * name.startswith("pm"))
        stars["pmra"] += drift * y
        self._add(stars, x, y)
        return self

    def dwarf(
        self,
        stars: int,
        size: float,
        distance: float,
        motion: tuple[float, float],
        at: tuple[float, float] = (0, 0),
        ellipticity: float = 0.3,
    ) -> "WideSky":
        """Add an exponential dwarf whose half-light radius, as a circle, is `size` degrees."""
        radius = size / 1.678 * self.rng.gamma(2, size=stars)
        phase, axis = self.rng.uniform(0, 2 * np.pi, stars), np.sqrt(1 - ellipticity)
        offset = radius * (np.cos(phase) / axis + 1j * np.sin(phase) * axis)
        offset *= np.exp(1j * self.rng.uniform(0, np.pi))
        self._add(self._old(stars, distance, motion), offset.real + at[0], offset.imag + at[1])
        return self

    def stream(
        self,
        per_degree: float,
        width: float,
        distance: float,
        motion: tuple[float, float],
        at: tuple[float, float] = (0, 0),
        length: float | None = None,
    ) -> "WideSky":
        """Add a bent stream whose density swings by 30%, and whose motion changes along it."""
        length = length or 2 * self.radius
        s = self.rng.uniform(-length / 2, length / 2, round(1.3 * per_degree * length))
        s = s[1.3 * self.rng.random(len(s)) < 1 + 0.3 * np.sin(2 * s)]
        stars = self._old(len(s), distance, motion)
        stars["pmra"] = stars["pmra"] + s / distance
        offset = s + 1j * self.rng.normal(s**2 / 200, width)
        offset *= np.exp(1j * self.rng.uniform(0, np.pi))
        self._add(stars, offset.real + at[0], offset.imag + at[1])
        return self

    def cloud(self, density: float, scale_length: float, motion: tuple[float, float]) -> "WideSky":
        """Add the edge of a galaxy at 50 kpc that lies beyond the southern rim."""
        x, y = self._even(density)
        apart = np.hypot(x, y + 1.3 * self.radius) - 0.3 * self.radius
        x, y = np.array([x, y])[:, self.rng.random(len(x)) < np.exp(-apart / scale_length)]
        stars = self._old(len(x), 50, motion)
        stars["bp_rp"] = stars["bp_rp"] + self.rng.normal(0.15, 0.1, len(x))
        stars["pmra"] = stars["pmra"] + self.rng.normal(0.03 * x, 0.1)
        self._add(stars, x, y)
        return self

    def dust(self) -> "WideSky":
        """Put all stars so far behind the dust that Schlegel et al. 1998 mapped here."""
        stars = self._joined()
        lon, lat = galactic(stars["ra"], stars["dec"])
        pixels, weights = bilinear_interpolation(Longitude(lon, "deg"), Latitude(lat, "deg"), 6)
        ebv = (_dust_map()[np.asarray(pixels)] * np.asarray(weights)).sum(axis=1)
        dimming, redder = extinction(np.nan_to_num(stars["bp_rp"], nan=1), np.minimum(ebv, 2))
        g, gaia = stars["phot_g_mean_mag"], survey("dr3")
        stars |= {"phot_g_mean_mag": g + dimming, "bp_rp": stars["bp_rp"] + redder}
        kept = self.rng.random(len(g)) * gaia.completeness(g) < gaia.completeness(g + dimming)
        return self._degrade(stars, gaia.parallax_error(g + dimming) / gaia.parallax_error(g), kept)

    def stripes(self, period: float) -> "WideSky":
        """Scan in sharp stripes, of which every other is 0.7 mag shallower with larger errors."""
        x, y = self.offsets(stars := self._joined())
        poor = np.sin((0.8 * x + 0.6 * y + np.sin(y / 3)) * 2 * np.pi / period) > 0
        return self._degrade(stars, 1 + 0.6 * poor, stars["phot_g_mean_mag"] < 20.8 - 0.7 * poor)

    def patches(self, side: float) -> "WideSky":
        """Cut the sky into squares, which are full, half full or empty."""
        x, y = self.offsets(stars := self._joined())
        filled = self.rng.choice([1, 1, 0.5, 0], (256, 256))
        share = filled[(x // side).astype(int), (y // side).astype(int)]
        return self._degrade(stars, np.ones(len(x)), self.rng.random(len(x)) < share)

    def table(self) -> pa.Table:
        """The stars inside the cone. Those of the n-th part have ids from n × 2⁴⁰."""
        stars = self._joined()
        inside = np.hypot(*self.offsets(stars)) < self.radius
        return pa.table(stars).filter(inside)

    def _even(self, density: float) -> Floats:
        count = self.rng.poisson(density * np.pi * self.radius**2)
        offset = np.sqrt(self.rng.random(count)) * np.exp(2j * np.pi * self.rng.random(count))
        return np.array([self.radius * offset.real, self.radius * offset.imag])

    def _old(self, count: int, distance: float, motion: tuple[float, float]) -> Columns:
        """Stars of a PARSEC isochrone, with errors that the field lends and understates."""
        model = Dwarf(self.ra, self.dec, 0, 1, distance, pmra=motion[0], pmdec=motion[1])
        how: dict[str, Any] = {"ebv": HOSTS[self.source][3], "population": population("-1.7")}
        drawn = draw_dwarf(model, self.rng, host=_lender(self.source), n_observed=3 * count, **how)
        own = as_columns(drawn)
        for name in ("pmra", "pmdec"):
            own[name] = self.rng.normal(
                own[name], own[f"{name}_error"] * (UNDERSTATED**2 - 1) ** 0.5
            )
        kept = np.flatnonzero(own["parallax"] < HOST_PARALLAX)[:count]
        return {name: own[name][kept] for name in host(self.source).column_names[1:]}

    def _add(self, stars: Columns, x: Floats, y: Floats) -> None:
        stars["ra"], stars["dec"] = np.full((2, len(x)), [[self.ra], [self.dec]])
        stars = moved(stars, *self.place(x, y), self.ra, self.dec)
        ids: Any = (len(self.parts) + 1 << 40) + np.arange(len(x))
        self.parts.append({"source_id": ids, **stars})

    def _joined(self) -> Columns:
        return {name: np.concatenate([p[name] for p in self.parts]) for name in self.parts[0]}

    def _degrade(self, stars: Columns, worse: Floats, kept: Bools) -> "WideSky":
        extra = stars["parallax_error"] * np.sqrt(np.maximum(worse**2 - 1, 0))
        stars |= {name: self.rng.normal(stars[name], extra) for name in _ASTROMETRY}
        stars["parallax_error"] = np.hypot(stars["parallax_error"], extra)
        blank = [{name: values[:0] for name, values in stars.items()}] * (len(self.parts) - 1)
        self.parts = [{name: values[kept] for name, values in stars.items()}, *blank]
        return self


@cache
def _lender(source: int) -> Host:
    return Host.from_stars(host(source), *HOSTS[source][1:3], "dr3")


@cache
def _dust_map() -> Floats:
    """E(B-V) by nested pixel of order 6, in Galactic coordinates."""
    ring = np.asarray(Table.read(SHARED / "maps" / "dust_ebv_sfd_nside64.fits")["I"], dtype=float)
    return np.asarray(ring[to_ring(np.arange(len(ring), dtype=np.uint64), 6)])
