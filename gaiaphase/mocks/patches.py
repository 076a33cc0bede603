"""A synthetic sky cut into HATS partitions, each of which can be drawn and written alone."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from gaiaphase.arrays import Floats, Ints
from gaiaphase.catalog.hats_write import write_partition
from gaiaphase.limits import check_count, check_range
from gaiaphase.mocks.field_stars import draw_background
from gaiaphase.releases import gaia_release
from gaiaphase.sky import healpix
from gaiaphase.sky.cone import Cone
from gaiaphase.sky.frames import GALACTIC_AXES
from gaiaphase.sky.projection import unit_vectors
from gaiaphase.sky.tiling import FIELD_AREA
from gaiaphase.tables.stars import floats

MAX_DENSITY = 1_000_000
_DENSITY_SHAPE = 1.4
_WIDE = 8.0  # degrees of radius, beyond which wide fields would see stored stars recur as clumps
_PLANTED = 1 << 34  # the serial numbers of planted stars start here, above any background star's


@dataclass(frozen=True)
class SkyModel:
    """Everything that decides the background of a synthetic sky."""

    region: Cone
    min_density: float
    max_density: float
    release: str | None
    seed: int

    def __post_init__(self) -> None:
        check_range("radius", self.region.radius, 0.01, 180, "deg")
        check_range("min_density", self.min_density, 1, MAX_DENSITY)
        check_range("max_density", self.max_density, self.min_density, MAX_DENSITY)
        check_count("seed", self.seed)
        gaia_release(self.release)

    @property
    def cell_order(self) -> int:
        """Of the HEALPix cells in which stars are drawn: under a degree, and small in the patch."""
        return int(np.clip(np.ceil(np.log2(300 / self.region.radius)), 6, 12))

    def density(self, directions: Floats, *, within: float = 0.0) -> Floats:
        """Stars per field at unit vectors (..., 3), or the most `within` some degrees of them."""
        height = np.maximum(np.abs(directions @ GALACTIC_AXES[2]) - np.radians(within), 0)
        share = np.maximum(1 - height, 0) ** _DENSITY_SHAPE
        return np.asarray(self.min_density * (self.max_density / self.min_density) ** share)

    def rng(self, purpose: str, *numbers: int) -> np.random.Generator:
        """Random numbers that depend only on the seed and on what they are for."""
        key = (zlib.crc32(purpose.encode()), *numbers)
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))

    def with_ids(self, stars: pa.Table, cells: Ints, first: int) -> pa.Table:
        """Give ids in Gaia's form: a level-12 pixel above bit 35, and a serial number below."""
        ids = (cells << 2 * (12 - self.cell_order) + 35) + first + np.arange(len(stars))
        return stars.set_column(0, "source_id", pa.array(ids))


@dataclass(frozen=True, eq=False)
class Patch:
    """One partition to write."""

    root: Path
    sky: SkyModel
    order: int
    pixel: int
    cells: Ints
    expected: float
    """The mean number of background stars, to a few per cent."""
    planted: pa.Table | None

    @property
    def label(self) -> str:
        return f"order {self.order}, pixel {self.pixel}"


def number_planted(stars: pa.Table, sky: SkyModel) -> pa.Table:
    """Give all the planted stars of a sky ids that no background star has."""
    return sky.with_ids(stars, _cells_of(stars, sky), _PLANTED)


def plan_patches(
    root: Path, sky: SkyModel, planted: pa.Table | None, partition_stars: int
) -> list[Patch]:
    """Split the sky until each partition has at most `partition_stars`, or is a single cell."""
    region, finest = sky.region, sky.cell_order
    cells = healpix.cone_pixels(region.ra, region.dec, region.radius, finest)
    centres = unit_vectors(*healpix.pixel_centres(finest, cells))
    means = sky.density(centres) * healpix.pixel_area(finest) / FIELD_AREA
    homes = np.empty(0, np.int64) if planted is None else _cells_of(planted, sky)
    by_home = np.argsort(homes, kind="stable")
    homes = homes[by_home]

    def split(order: int, pixel: int) -> Iterator[Patch]:
        shift = 2 * (finest - order)
        span = (pixel << shift, pixel + 1 << shift)
        at, guests = slice(*np.searchsorted(cells, span)), by_home[slice(*homes.searchsorted(span))]
        if not len(own := cells[at]):
            return
        crowded = means[at].sum() + len(guests) > partition_stars
        if order < finest and (crowded or own[0] >> shift - 2 == own[-1] >> shift - 2):
            for child in range(4 * pixel, 4 * pixel + 4):
                yield from split(order + 1, child)
        else:
            expected = float(means[at] @ region.contains(centres[at]))
            stars = None if planted is None else planted.take(guests)
            yield Patch(root, sky, order, pixel, own, expected, stars)

    return [patch for pixel in range(12) for patch in split(0, pixel)]


def draw_patch(patch: Patch) -> pa.Table:
    """The stars of one partition.

    Each cell is filled evenly at its highest density and then thinned star by star. The result is
    one Poisson process over the sky, in which neither cells nor partitions can be seen.
    """
    sky, order = patch.sky, patch.sky.cell_order
    rng = sky.rng("background", patch.order, patch.pixel)
    centres = unit_vectors(*healpix.pixel_centres(order, patch.cells))
    highest = sky.density(centres, within=healpix.pixel_radius(order))
    counts = rng.poisson(highest * healpix.pixel_area(order) / FIELD_AREA)
    cells = np.repeat(patch.cells, counts)
    # The margin keeps rounding from carrying a star into the next partition.
    ra, dec = healpix.pixel_points(order, cells, *rng.uniform(1e-9, 1 - 1e-9, (2, len(cells))))
    directions = unit_vectors(ra, dec)
    density = sky.density(directions)
    keep = rng.random(len(cells)) * np.repeat(highest, counts) < density
    keep &= sky.region.contains(directions)
    places = ra[keep], dec[keep], density[keep]
    stars = draw_background(*places, rng, release=sky.release, afresh=sky.region.radius > _WIDE)
    stars = sky.with_ids(stars, cells[keep], 1)
    return stars if patch.planted is None else pa.concat_tables([stars, patch.planted])


def write_patch(patch: Patch) -> int:
    """Draw and write one partition, unless it is empty, and return its number of stars."""
    stars = draw_patch(patch)
    return write_partition(patch.root, patch.order, patch.pixel, stars) if len(stars) else 0


def _cells_of(stars: pa.Table, sky: SkyModel) -> Ints:
    return healpix.pixel_of(floats(stars, "ra"), floats(stars, "dec"), sky.cell_order)
