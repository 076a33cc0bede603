"""Ingest: peak memory against the size of the input, and speed against PyArrow just reading.

python -m benchmarks.speed.ingest [--small 2000000] [--large 20000000] [--wide 2000000]

Each measurement runs in a new process, and includes its imports. Needs a Unix and 5 GB of scratch.
"""

import gzip
import resource
import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import typer
from pyarrow import csv

from gaiaphase.tables.stars import SCHEMA

CHUNK = 100_000
COLUMNS = pa.schema(list(SCHEMA)[:15])
WIDE_COLUMNS = 94  # as in the bulk files of DR2


class Cost(NamedTuple):
    wall: float
    cpu: float
    megabytes: float
    """The peak resident memory of the largest process."""


def stars(number: int) -> pa.Table:
    """A chunk of stars over the whole sky in no order, the hardest case for partitioning."""
    rng = np.random.default_rng(number)
    values = {name: rng.uniform(0.1, 1, CHUNK) for name in COLUMNS.names} | {
        "source_id": 2**61 + (number * CHUNK + np.arange(CHUNK)) * 128,
        "ra": rng.uniform(0, 360, CHUNK),
        "dec": np.degrees(np.arcsin(rng.uniform(-1, 1, CHUNK))),
        "pmra": rng.normal(0, 4, CHUNK),
        "pmdec": rng.normal(0, 4, CHUNK),
        "parallax": rng.normal(0.4, 0.8, CHUNK),
    }
    return pa.table(values).cast(COLUMNS)


def write_parquet(path: Path, rows: int) -> None:
    with pq.ParquetWriter(path, COLUMNS, compression="none", use_dictionary=False) as writer:
        for number in range(rows // CHUNK):
            writer.write_table(stars(number))


def write_wide(folder: Path, rows: int) -> None:
    """Files like ESA's. The unread columns are the same in each, which gzip cannot exploit."""
    folder.mkdir()
    rng, others = np.random.default_rng(0), [f"x{n}" for n in range(WIDE_COLUMNS - len(COLUMNS))]
    filler = [pa.array(rng.random(CHUNK, dtype=np.float32)).cast(pa.string()) for _ in others]
    ending = pc.binary_join_element_wise(pc.binary_join_element_wise(*filler, ","), "", "\n")
    for number in range(rows // CHUNK):
        cells = [column.combine_chunks().cast(pa.string()) for column in stars(number).columns]
        lines = pc.binary_join_element_wise(*cells, ending, ",")
        with gzip.open(folder / f"{number}.csv.gz", "wb", compresslevel=1) as stream:
            stream.write(",".join([*COLUMNS.names, *others]).encode() + b"\n")
            stream.write(lines.buffers()[2][: pc.sum(pc.binary_length(lines)).as_py()])


def just_read(folder: Path) -> None:
    options = csv.ConvertOptions(include_columns=COLUMNS.names, column_types=COLUMNS)
    for path in folder.iterdir():
        csv.read_csv(path, csv.ReadOptions(use_threads=False), convert_options=options)


def run_ingest(source: Path, workers: int) -> None:
    from gaiaphase.ingestion.ingest import ingest

    ingest(source, source.with_name("catalogue"), workers=workers)
    shutil.rmtree(source.with_name("catalogue"))


def _timed(job: Callable[[], None]) -> Cost:
    start = time.perf_counter()
    job()
    wall = time.perf_counter() - start
    usage = [resource.getrusage(who) for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)]
    peak = max(part.ru_maxrss for part in usage) / (2**20 if sys.platform == "darwin" else 2**10)
    return Cost(wall, sum(part.ru_utime + part.ru_stime for part in usage), peak)


def measure(job: Callable[[], None], label: str = "") -> Cost:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        cost = pool.submit(_timed, job).result()
    if label:
        print(f"{label:<48}{cost.wall:8.1f}{cost.cpu:8.1f}{cost.megabytes:9.0f}", flush=True)
    return cost


def main(small: int = 2_000_000, large: int = 20_000_000, wide: int = 2_000_000) -> None:
    print(f"{'':<48}{'wall s':>8}{'CPU s':>8}{'peak MB':>9}")
    peaks = {}
    with tempfile.TemporaryDirectory() as scratch:
        path, folder = Path(scratch, "stars.parquet"), Path(scratch, "wide")
        for rows in (small, large):
            measure(partial(write_parquet, path, rows))
            for workers in (0, 2):
                label = f"{rows:,} rows, one Parquet file, {workers} workers"
                peaks[rows, workers] = measure(partial(run_ingest, path, workers), label).megabytes
        path.unlink()
        measure(partial(write_wide, folder, wide))
        reading = measure(partial(just_read, folder), f"{wide:,} rows, wide csv.gz, PyArrow reads")
        ours = measure(partial(run_ingest, folder, 0), f"{wide:,} rows, wide csv.gz, 0 workers")
    for workers in (0, 2):
        ratio = peaks[large, workers] / peaks[small, workers]
        print(f"peak memory, large over small, {workers} workers: {ratio:.2f} (target: near 1)")
    print(
        f"throughput over PyArrow's: {reading.wall / ours.wall:.2f} by wall time, "
        f"{reading.cpu / ours.cpu:.2f} by CPU time (target: 0.5 or more)"
    )


if __name__ == "__main__":
    typer.run(main)
