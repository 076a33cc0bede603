"""Choosing dwarfs and streams for a synthetic sky, and drawing their stars."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from gaiaphase.errors import InputError
from gaiaphase.mocks.dwarf import MAX_STARS, Dwarf, draw_dwarf, expected_stars
from gaiaphase.mocks.galaxy import FLAT_LAW, reddening
from gaiaphase.mocks.library import draw_motion
from gaiaphase.mocks.patches import SkyModel
from gaiaphase.mocks.stream import Stream, draw_stream
from gaiaphase.settings import Cuts
from gaiaphase.sky.cone import Cone
from gaiaphase.sky.frames import GALACTIC_AXES
from gaiaphase.sky.projection import unit_vectors
from gaiaphase.tables.stars import apply_cuts, floats

SPACING = 1.0
"""The least distance between chosen dwarfs, in degrees. They stay half of it from the edge."""
MAX_DWARFS = 10_000
_TRIES = 2000


def choose_dwarfs(n: int, sky: SkyModel, rng: np.random.Generator) -> list[Dwarf]:
    """Dwarfs like the known satellites, made richer where the field is crowded."""
    return [_choose(ra, dec, sky, rng) for ra, dec in _places(n, sky.region, rng)]


def choose_streams(n: int, sky: SkyModel, rng: np.random.Generator) -> list[Stream]:
    """Streams like the known thin ones, whose middles lie in the inner half of the region."""
    inner = sky.region if sky.region.whole else sky.region._replace(radius=sky.region.radius / 2)
    streams: list[Stream] = []
    while len(streams) < n:
        (ra, dec), ranges = inner.draw(rng), np.log([[25, 0.08, 10, 12], [100, 0.3, 30, 35]])
        stars, width, length, distance = np.exp(rng.uniform(*ranges)).tolist()
        if motion := draw_motion(ra, dec, distance, rng, Cuts()):
            stars *= max(float(sky.density(unit_vectors(ra, dec))) / 1500, 1) ** 0.3
            path = rng.uniform(0, 180), *motion, *rng.normal(0, 0.7 / distance, 2)
            streams.append(Stream(ra, dec, stars, width, length, distance, *path))
    return streams


def draw_planted_streams(streams: Sequence[Stream], sky: SkyModel) -> list[pa.Table]:
    """The stars of each stream that lie in the region and pass the default cuts."""
    for number, stream in enumerate(streams):
        if not isinstance(stream, Stream):
            raise InputError(f"streams: item {number} is a {type(stream).__name__}, not a Stream")
    if (total := sum(each.linear_density * each.length for each in streams)) > MAX_STARS:
        raise InputError(f"streams: have {total:,.0f} stars, and the limit is {MAX_STARS:,}")
    drawn = (
        draw_stream(stream, sky.rng("stream stars", number), **_seen(stream, sky))
        for number, stream in enumerate(streams)
    )
    return [_listed(stars, sky) for stars in drawn]


def dust(dwarf: Dwarf | Stream) -> float:
    """The synthetic sky's E(B-V) in front of a dwarf, or of the middle of a stream."""
    return float(reddening(unit_vectors(dwarf.ra, dwarf.dec) @ GALACTIC_AXES[2]))


def draw_planted(dwarfs: Sequence[Dwarf], sky: SkyModel) -> list[pa.Table]:
    """The stars of each dwarf that lie in the region and pass the default cuts."""
    for number, dwarf in enumerate(dwarfs):
        if not isinstance(dwarf, Dwarf):
            raise InputError(f"dwarfs: item {number} is a {type(dwarf).__name__}, not a Dwarf")
        if not sky.region.contains(unit_vectors(dwarf.ra, dwarf.dec)):
            raise InputError(
                f"dwarfs: item {number}, at {dwarf.ra:g}, {dwarf.dec:g}, lies outside the patch"
            )
    total = sum(expected_stars(dwarf, **_seen(dwarf, sky)) for dwarf in dwarfs)
    if total > MAX_STARS:
        raise InputError(f"dwarfs: have {total:,.0f} stars, and the limit is {MAX_STARS:,}")
    tables = []
    for number, dwarf in enumerate(dwarfs):
        stars = draw_dwarf(dwarf, sky.rng("stars", number), **_seen(dwarf, sky))
        tables.append(_listed(stars, sky))
    return tables


def _seen(mock: Dwarf | Stream, sky: SkyModel) -> dict[str, Any]:
    """The options with which a mock is drawn in this sky."""
    return {"release": sky.release, "ebv": dust(mock), "passbands": FLAT_LAW}


def _listed(stars: pa.Table, sky: SkyModel) -> pa.Table:
    inside = sky.region.contains(unit_vectors(floats(stars, "ra"), floats(stars, "dec")))
    return apply_cuts(stars.filter(inside), Cuts())[0]


def _places(n: int, region: Cone, rng: np.random.Generator) -> list[tuple[float, float]]:
    inner = region if region.whole else region._replace(radius=region.radius - SPACING / 2)
    places: list[tuple[float, float]] = []
    taken, misses = np.empty((n, 3)), 0
    while len(places) < n:
        if misses > _TRIES or inner.radius < 0:
            raise InputError(
                f"dwarfs: found room for only {len(places)} of {n}, {SPACING:g} degree apart and "
                f"{SPACING / 2:g} from the edge; ask for fewer or for a larger radius"
            )
        place = inner.draw(rng)
        direction = unit_vectors(*place)
        if (taken[: len(places)] @ direction > np.cos(np.radians(SPACING))).any():
            misses += 1
        else:
            taken[len(places)], misses = direction, 0
            places.append(place)
    return places


def _choose(ra: float, dec: float, sky: SkyModel, rng: np.random.Generator) -> Dwarf:
    motion = None
    while motion is None:
        distance, stars = np.exp(rng.uniform(*np.log([[30, 40], [120, 250]]))).tolist()
        motion = draw_motion(ra, dec, distance, rng, Cuts())
    stars *= max(float(sky.density(unit_vectors(ra, dec))) / 1500, 1) ** 0.3
    shape = rng.uniform(0, 0.5), rng.uniform(0, 180)
    trial = Dwarf(ra, dec, 0, 100, distance, rng.uniform(3, 10), *shape, *motion)
    m_v = -2.5 * np.log10(stars / expected_stars(trial, **_seen(trial, sky)))
    # The size-luminosity relation of Tan et al. 2025, held between 2 and 9 arcmin on the sky.
    r_half = 10 ** rng.normal(2.07 - 0.116 * (m_v + 6), 0.25)
    r_half = np.clip(r_half, *(1000 * distance * np.radians([2 / 60, 9 / 60])))
    return replace(trial, m_v=float(m_v), r_half=float(r_half))
