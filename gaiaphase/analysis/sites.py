"""Choosing the fields into which mocks are put, and getting their stars."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from gaiaphase.analysis.empty_skies import SyntheticSky
from gaiaphase.arrays import Bools, Floats, Ints
from gaiaphase.catalog.hats_partition import Partition, iter_partition
from gaiaphase.detect.detection import CutOut
from gaiaphase.detect.field import Field
from gaiaphase.detect.likelihood.p_field import calibration_warning
from gaiaphase.detect.likelihood.preparation import used_columns
from gaiaphase.mocks.field_stars import draw_field
from gaiaphase.pipeline.batches import Batch, make_batches
from gaiaphase.pipeline.inputs import FOOTPRINT_ORDER, Input
from gaiaphase.pipeline.loading import BatchStars, Piece, cut_field
from gaiaphase.pipeline.plan import Area, Centres, plan_fields, with_wide_fields
from gaiaphase.settings import Settings
from gaiaphase.sky.frames import GALACTIC_AXES, galactic
from gaiaphase.sky.healpix import pixel_of
from gaiaphase.sky.projection import angles, deproject, separation, unit_vectors
from gaiaphase.sky.tiling import HALF_WIDTH
from gaiaphase.tables.stars import SCHEMA, apply_cuts, floats

DENSITIES = {10: 100_000, 20: 20_000, 30: 8_000, 40: 3_800, 50: 2_500, 70: 1_700, 90: 1_500}
"""Stars per field at the paper's latitudes. The ends are its own; the rest follow real cones."""

_LATITUDES = (90, 10, 30, 50, 20, 70, 40)  # in an order of which any beginning is well spread
_LONGITUDES = (90, 350)
_WORTH_READING = 3_000_000  # rows of a catalogue
_SPACING = 0.9  # degrees between chosen fields
_PROBES = np.reshape(np.meshgrid(*[np.linspace(-1, 1, 25) * HALF_WIDTH] * 2), (2, -1))


@dataclass(frozen=True)
class Site:
    """A field, and how a worker gets its stars. Two with one `key` hold the same stars."""

    key: str
    number: int
    ra: float
    dec: float
    settings: Settings = field(compare=False)
    batches: Mapping[int, Batch] = field(default_factory=dict, compare=False)
    """By scale, the fields here that the input is large enough for; none if it is synthetic."""
    n_stars: int = 0
    seed: int = 0

    @property
    def label(self) -> str:
        return f"the field at {self.ra:.3f}, {self.dec:.3f}"

    @property
    def scales(self) -> list[int]:
        """Those that a search of this position takes."""
        return sorted(self.batches or self.settings.scales)

    def sky(self) -> CutOut:
        """A source of the fields here, and of those that their last fits ask for."""
        seed, settings = [self.seed, 0, self.number], self.settings
        if not self.batches and settings.method == "likelihood":
            return SyntheticSky(self.ra, self.dec, self.n_stars, settings, seed, self.scales[-1])
        stars = {scale: BatchStars(batch) for scale, batch in self.batches.items()}

        def cut_out(ra: float, dec: float, scale: int, *, deep: bool = False) -> Field:
            if stars:
                return stars.get(scale, stars[2]).field(ra, dec, scale, deep=deep)
            # The paper's method needs only this field. Stored runs resume on these very stars.
            rng = np.random.default_rng(seed)
            drawn = draw_field(self.ra, self.dec, self.n_stars, rng, release=settings.release)
            piece = Piece.of(apply_cuts(drawn, settings.cuts)[0])
            return cut_field([piece], ra, dec, scale, settings, deep=deep)

        return cut_out


def why_uncalibrated(settings: Settings, source: Input | None, sites: Sequence[Site]) -> str | None:
    """Why no calibration covers a search of these sites; None if one does."""
    used = used_columns(source.columns if source else SCHEMA.names, settings)
    return calibration_warning(settings, used, {scale for site in sites for scale in site.scales})


def typical_density(latitude: ArrayLike) -> Floats:
    """Stars per field at a Galactic latitude, away from the bulge and the Clouds."""
    logs = np.interp(np.abs(latitude), list(DENSITIES), np.log(list(DENSITIES.values())))
    return np.asarray(np.exp(logs))


def synthetic_sites(count: int, settings: Settings, seed: int, min_latitude: float) -> list[Site]:
    """The paper's 14 lines of sight, over and over, each time with new synthetic stars."""
    lines = [(lon, lat) for lon in _LONGITUDES for lat in _LATITUDES if lat >= min_latitude]
    sites, key = [], settings.model_dump_json()
    for number in range(count):
        longitude, latitude = lines[number % len(lines)]
        ra, dec = map(float, angles(unit_vectors(longitude, latitude) @ GALACTIC_AXES))
        sites.append(Site(key, number, ra, dec, settings, {}, DENSITIES[latitude], seed))
    return sites


def site_at(source: Input, number: int, ra: float, dec: float) -> Site:
    """The field of an input that is centred on a position."""
    key = source.fingerprint + source.settings.model_dump_json()
    batches = make_batches(with_wide_fields(Centres.single(ra, dec), source), source)
    by_scale = {int(batch.fields.scale[0]): batch for batch in batches}
    return Site(key, number, ra, dec, source.settings, by_scale)


def choose_sites(source: Input, area: Area, count: int, seed: int) -> list[Site]:
    """Up to `count` fields, spread evenly over the logarithm of the density that is typical there.

    A field at the edge of the input is moved inwards, and so comes to rest centred on a small cone.
    """
    if area.ra is not None and area.dec is not None and area.radius is None:
        return [site_at(source, 0, area.ra % 360, area.dec)]
    source = _with_footprint(source)
    tiles = plan_fields(area, source)
    tiles = tiles[source.covers(tiles.ra, tiles.dec)]
    if not len(tiles):
        return []
    level = np.log10(typical_density(galactic(tiles.ra, tiles.dec)[1]))
    targets = np.linspace(level.min(), level.max(), count)
    level += np.random.default_rng([seed, 1]).uniform(-0.01, 0.01, len(level))
    tried = np.zeros(len(tiles), dtype=bool)
    chosen = np.zeros((0, 2))
    for target in targets:
        order = np.argsort(np.abs(level - target), kind="stable")
        for tile in order[~tried[order]]:
            tried[tile] = True
            centre = _settle(source, float(tiles.ra[tile]), float(tiles.dec[tile]))
            if centre and (separation(chosen[:, 0], chosen[:, 1], *centre) > _SPACING).all():
                chosen = np.vstack([chosen, centre])
                break
    return [site_at(source, n, ra, dec) for n, (ra, dec) in enumerate(chosen.tolist())]


def _with_footprint(source: Input) -> Input:
    """A small catalogue's partitions can be nearly empty, so look where its stars are."""
    if source.footprint is not None or source.rows.sum() > _WORTH_READING:
        return source
    pixels: list[Ints] = [np.zeros(0, dtype=np.int64)]
    for piece in source.pieces:
        for stars in iter_partition(piece) if isinstance(piece, Partition) else [piece]:
            ra, dec = floats(stars, "ra"), floats(stars, "dec")
            known = np.isfinite(ra + dec)
            pixels.append(np.unique(pixel_of(ra[known], dec[known], FOOTPRINT_ORDER)))
    return replace(source, footprint=np.unique(np.concatenate(pixels)))


def _settle(source: Input, ra: float, dec: float) -> tuple[float, float] | None:
    """Move a field to the middle of what the input covers of it, until it rests."""
    for _ in range(10):
        covered = _holds(source, *deproject(_PROBES[0], _PROBES[1], ra, dec))
        if not covered.any():
            return None
        x, y = _PROBES[:, covered].mean(axis=1)
        if np.hypot(x, y) < 0.02 * HALF_WIDTH:
            break
        ra, dec = map(float, deproject(x, y, ra, dec))
    return round(ra, 4), round(dec, 4)


def _holds(source: Input, ra: Floats, dec: Floats) -> Bools:
    if source.footprint is not None:
        return np.isin(pixel_of(ra, dec, FOOTPRINT_ORDER), source.footprint)
    held = np.zeros(len(ra), dtype=bool)
    for order in np.unique(source.orders).tolist():
        held |= np.isin(pixel_of(ra, dec, order), source.pixels[source.orders == order])
    if source.cones:
        held &= np.any([separation(ra, dec, c.ra, c.dec) < c.radius for c in source.cones], axis=0)
    return held
