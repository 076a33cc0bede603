"""A synthetic sky with planted dwarfs and streams, written as a HATS catalogue."""

import os
import shutil
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
from astropy.table import Column, Table

from gaiaphase.catalog.hats_format import CatalogRecord
from gaiaphase.catalog.hats_write import finish_catalog, remove_catalog
from gaiaphase.compute.cluster import Address
from gaiaphase.compute.driver import Compute, Progress
from gaiaphase.errors import InputError
from gaiaphase.folders import Folder
from gaiaphase.limits import Degrees, check_count, check_range
from gaiaphase.mocks.dwarf import Dwarf
from gaiaphase.mocks.dwarf_tables import dwarf_table, stream_table
from gaiaphase.mocks.patches import SkyModel, number_planted, plan_patches, write_patch
from gaiaphase.mocks.planting import (
    MAX_DWARFS,
    choose_dwarfs,
    choose_streams,
    draw_planted,
    draw_planted_streams,
    dust,
)
from gaiaphase.mocks.stream import Stream
from gaiaphase.releases import DEFAULT_RELEASE
from gaiaphase.settings import Cuts
from gaiaphase.sky.cone import Cone
from gaiaphase.sky.projection import unit_vectors
from gaiaphase.tables.reading import read_result, read_saved
from gaiaphase.tables.writing import write_table
from gaiaphase.version import __version__

MARKER = "gaiaphase_simulation.json"
TRUTH = "truth.ecsv"
TRUTH_MEMBERS = "truth_members.parquet"
TRUTH_STREAMS = "truth_streams.ecsv"
TRUTH_STREAM_MEMBERS = "truth_stream_members.parquet"

_BYTES_PER_STAR = 64
_FEWEST_STARS = 30
_WORTH_A_CLUSTER = 5_000_000


def simulate(
    out: str | os.PathLike[str],
    *,
    ra: "Degrees | None" = None,
    dec: "Degrees | None" = None,
    radius: "Degrees | None" = None,
    dwarfs: int | Sequence[Dwarf] = 0,
    streams: int | Sequence[Stream] = 0,
    min_density: float = 1500,
    max_density: float = 100_000,
    release: str = DEFAULT_RELEASE,
    seed: int = 0,
    partition_stars: int = 250_000,
    workers: int | None = None,
    scheduler: Address = None,
    progress: Progress | None = None,
) -> Table:
    """Write a synthetic sky whose stars all pass the default cuts.

    Parameters
    ----------
    out
        A new or empty folder, or an earlier synthetic sky, which is replaced.
    ra, dec, radius
        The cone to fill, in degrees or as quantities; by default the whole sphere.
    dwarfs, streams
        Those to plant, or how many to choose at random.
    min_density, max_density
        Stars per field of 4.02 square degrees at the Galactic poles and in the plane.
    release
        The Gaia release whose errors and depth the stars get.
    seed
        The same arguments give the same catalogue, whatever the workers.
    partition_stars
        The size at which a partition is split. A worker's memory grows with it.
    workers, scheduler
        The number of local Dask workers, or a running cluster whose workers can write to `out`.
        With 0 workers, and by default for a small sky, the work is done in this process.
    progress
        Called with what is counted, how many are done and how many there are.

    Returns
    -------
    The truth table: a row per dwarf with its parameters, `ebv`, the `density` around it and
    `n_observed`, its stars in the catalogue. ``meta["n_stars"]`` is the size of the catalogue.
    Streams have such a table in the folder, `truth_streams.ecsv`.
    """
    root = Path(out).expanduser().absolute()
    sky = SkyModel(Cone.from_options(ra, dec, radius), min_density, max_density, release, seed)
    check_range("partition_stars", partition_stars, 1000, 5_000_000)
    if not isinstance(dwarfs, Sequence):
        check_count("dwarfs", dwarfs, MAX_DWARFS)
        dwarfs = choose_dwarfs(dwarfs, sky, sky.rng("dwarfs"))
    if not isinstance(streams, Sequence):
        check_count("streams", streams, MAX_DWARFS)
        streams = choose_streams(streams, sky, sky.rng("streams"))
    tables = draw_planted(dwarfs, sky) + draw_planted_streams(streams, sky)
    counts = [len(table) for table in tables]
    planted = number_planted(pa.concat_tables(tables).combine_chunks(), sky) if tables else None
    patches = plan_patches(root, sky, planted, partition_stars)
    expected = sum(patch.expected for patch in patches)
    if expected < _FEWEST_STARS:
        raise InputError(
            f"radius: the patch holds about {expected:.0f} stars; widen it or raise the density"
        )
    compute = Compute(workers, scheduler, progress)
    truth = _truth(dwarfs, counts[: len(dwarfs)], sky)
    cones = () if sky.region.whole else (sky.region,)

    folder = Folder(root, MARKER, "a synthetic sky", {"gaiaphase": __version__})
    with folder.claim():
        _check_space(root, expected)
        # Nothing is removed until the cluster is known to answer.
        with compute.start(expected, _WORTH_A_CLUSTER) as driver:
            remove_catalog(root, TRUTH, TRUTH_MEMBERS, TRUTH_STREAMS, TRUTH_STREAM_MEMBERS)
            folder.write(vars(sky) | {"region": sky.region._asdict()})
            blame = f"{root}: is unfinished"
            written = driver.results(write_patch, patches, "simulate", "partitions", blame)
            sizes = {(patch.order, patch.pixel): size for patch, size in written}
        truth.meta["n_stars"] = sum(sizes.values())
        owners = np.repeat(truth["dwarf_id"].value, truth["n_observed"].value)
        ids = np.empty(0, np.int64) if planted is None else planted["source_id"]
        write_table(
            root / TRUTH_MEMBERS, pa.table({"dwarf_id": owners, "source_id": ids[: len(owners)]})
        )
        if streams:
            _write_streams(root, streams, counts[len(dwarfs) :], ids[len(owners) :])
        write_table(root / TRUTH, truth)
        filled = [pixel for pixel, size in sizes.items() if size]
        record = CatalogRecord(cuts=Cuts(), release=release, cones=cones)
        finish_catalog(root, name="synthetic_sky", partitions=filled, record=record)
    return truth


def read_truth(catalog: str | os.PathLike[str]) -> tuple[Table, pa.Table]:
    """The truth table of a synthetic sky, and `dwarf_id` and `source_id` of its planted stars."""
    root = Path(catalog).expanduser()
    problem = "the folder has no readable truth table"
    return read_result(root / TRUTH, problem), read_saved(root / TRUTH_MEMBERS, problem)


def _truth(dwarfs: Sequence[Dwarf], counts: list[int], sky: SkyModel) -> Table:
    truth = dwarf_table(dwarfs)
    truth["ebv"] = Column([dust(dwarf) for dwarf in dwarfs], dtype=float, unit="mag")
    truth["density"] = sky.density(unit_vectors(truth["ra"].value, truth["dec"].value))
    truth["n_observed"] = np.array(counts, dtype=np.int64)
    return truth


def _write_streams(root: Path, streams: Sequence[Stream], counts: list[int], ids: pa.Array) -> None:
    truth, owners = stream_table(streams), np.repeat(np.arange(len(streams)), counts)
    truth["n_observed"] = np.array(counts, dtype=np.int64)
    write_table(root / TRUTH_STREAM_MEMBERS, pa.table({"stream_id": owners, "source_id": ids}))
    write_table(root / TRUTH_STREAMS, truth)


def _check_space(root: Path, stars: float) -> None:
    reused = sum(path.stat().st_size for path in root.glob("dataset/*/*/*.parquet"))
    needed, free = stars * _BYTES_PER_STAR, shutil.disk_usage(root).free + reused
    if needed > free:
        raise InputError(
            f"{root}: {stars:,.0f} stars need about {needed / 1e9:.1f} GB, and "
            f"{free / 1e9:.1f} GB are free; lower the density or choose a patch"
        )
