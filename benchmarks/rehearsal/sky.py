"""Writing the rehearsal's sky as a HATS catalogue, with the truth about its stars.

`truth.ecsv` has a row for each owner of stars, and `owner_of` reads that row's number off an id.
"""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

import numpy as np
import pyarrow as pa
from astropy.table import Table

from benchmarks.rehearsal import objects
from benchmarks.rehearsal.field import CLOUDS, MAX_OWNERS, RealSky, owner_of
from benchmarks.rehearsal.gaia import observe
from benchmarks.rehearsal.objects import Body, Trail
from gaiaphase.arrays import Ints
from gaiaphase.catalog.hats_format import CatalogRecord
from gaiaphase.catalog.hats_write import finish_catalog, remove_catalog, write_partition
from gaiaphase.compute.driver import Compute
from gaiaphase.folders import Folder
from gaiaphase.mocks.dwarf import LIMITS
from gaiaphase.mocks.patches import Patch, plan_patches
from gaiaphase.mocks.simulation import MARKER, TRUTH
from gaiaphase.settings import Cuts
from gaiaphase.sky.frames import galactic
from gaiaphase.sky.projection import angles, separation, unit_vectors
from gaiaphase.stellar.survey import survey
from gaiaphase.tables.stars import floats
from gaiaphase.tables.writing import write_table
from gaiaphase.version import __version__

_SMOOTH = ("Galaxy", "quasars", "LMC", "SMC")
_PARTITION_STARS, _WORTH_A_CLUSTER = 250_000, 5_000_000


def write_sky(root: Path, sky: RealSky, unknown: int, workers: int | None) -> Table:
    """Write the catalogue, replacing an earlier synthetic sky, and return its truth table."""
    sources: list[Body | Trail] = [
        *objects.known_bodies(sky.rng("known")),
        *objects.known_trails(sky.rng("streams")),
        *objects.unknown_bodies(unknown, sky.rng("unknown")),
    ]
    numbered = enumerate(sources, len(_SMOOTH))
    planted = [plant(each, owner, sky) for owner, each in numbered if _reaches(each, sky)]
    stars = pa.concat_tables(planted).combine_chunks() if planted else None
    patches = plan_patches(root, sky, stars, _PARTITION_STARS)
    del planted, stars
    expected, counts, filled = sum(p.expected for p in patches), np.zeros(MAX_OWNERS, int), []
    folder = Folder(root, MARKER, "a synthetic sky", {"gaiaphase": __version__})
    with folder.claim():
        with Compute(workers).start(expected, _WORTH_A_CLUSTER) as driver:
            remove_catalog(root, TRUTH)
            folder.write(vars(sky) | {"region": sky.region._asdict()})
            blame = f"{root}: is unfinished"
            for patch, own in driver.results(_write, patches, "rehearsal", "partitions", blame):
                counts += own
                filled += [(patch.order, patch.pixel)] if own.any() else []
        write_table(root / TRUTH, truth := _truth(sources, counts, sky))
        cones = () if sky.region.whole else (sky.region,)
        record = CatalogRecord(cuts=Cuts(), release=sky.release, cones=cones)
        finish_catalog(root, name="rehearsal", partitions=filled, record=record)
    return truth


def plant(source: Body | Trail, owner: int, sky: RealSky) -> pa.Table:
    """An object's stars in the catalogue."""
    rng = sky.rng("stars", owner)
    stars = observe(source.stars(rng), survey(sky.release), rng)
    inside = sky.holds(unit_vectors(floats(stars, "ra"), floats(stars, "dec")))
    return sky.owned(stars.filter(inside), owner)


def _reaches(source: Body | Trail, sky: RealSky) -> bool:
    directions, reach = source.outline
    ra, dec = angles(directions)
    near = separation(ra, dec, sky.region.ra, sky.region.dec) < sky.region.radius + reach
    return bool((near & (np.abs(galactic(ra, dec)[1]) > sky.edge - reach)).any())


def _write(patch: Patch) -> Ints:
    """Draw and write a partition, unless it is empty, and count its stars by owner."""
    sky = patch.sky
    assert isinstance(sky, RealSky)
    tables = sky.draw(patch.cells, sky.rng("background", patch.order, patch.pixel))
    tables += [] if patch.planted is None else [patch.planted]
    if not sum(map(len, tables)):
        return np.zeros(MAX_OWNERS, dtype=np.int64)
    write_partition(patch.root, patch.order, patch.pixel, stars := pa.concat_tables(tables))
    return np.bincount(owner_of(stars["source_id"].to_numpy()), minlength=MAX_OWNERS)


def _truth(sources: Sequence[Body | Trail], counts: Ints, sky: RealSky) -> Table:
    names = [*_SMOOTH, *(each.name for each in sources)]
    origins = [
        objects.MAGELLANIC if n in CLOUDS else objects.BACKGROUND for n in range(len(_SMOOTH))
    ]
    truth = Table({"owner": np.arange(len(names)), "name": names})
    truth["origin"] = origins + [each.origin for each in sources]
    truth["n_observed"] = counts[: len(names)]
    bodies = {n: each for n, each in enumerate(sources, len(_SMOOTH)) if isinstance(each, Body)}
    figures = [asdict(bodies[n].figures) if n in bodies else {} for n in range(len(names))]
    for name, (_, _, unit) in LIMITS.items():
        truth[name] = [each.get(name, np.nan) for each in figures]
        truth[name].unit = unit or None
    ra, dec = truth["ra"].value, truth["dec"].value
    truth["b"] = galactic(ra, dec)[1]
    inside = sky.region.contains(unit_vectors(ra, dec))
    truth["searched"] = inside & (np.abs(truth["b"]) > objects.MIN_LATITUDE)
    truth["beyond_surveys"] = [n in bodies and bodies[n].beyond_surveys for n in range(len(names))]
    return truth
