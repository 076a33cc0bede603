"""The screen against evaluating every voxel, on varied fields, and how much margin it has left.

    python -m benchmarks.validation.screen [--fields 300] [--real FOLDER]

FOLDER holds real tables with an INDEX.csv that gives each `file` its `ra` and `dec`. Exits 1 if
any field differs.
"""

import argparse
import csv
import sys
import warnings
from collections import Counter
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from gaiaphase.detect.field import Field
from gaiaphase.errors import GaiaphaseWarning, InputError
from gaiaphase.pipeline.loading import Columns
from gaiaphase.settings import Settings
from gaiaphase.tables.reading import read_tables
from gaiaphase.tables.stars import apply_cuts
from gaiaphase.wavelet.memory import reuse_freed_memory
from tests.support.screen import compare, varied_field


def real_fields(folder: Path, settings: Settings) -> Iterator[Field]:
    """The field at the centre of each table in a folder's index."""
    warnings.simplefilter("ignore", GaiaphaseWarning)
    with (folder / "INDEX.csv").open(encoding="utf-8") as stream:
        for row in csv.DictReader(stream):
            try:
                stars = read_tables([folder / row["file"]], columns={}).stars
            except InputError:
                continue
            if row["ra"]:
                columns = Columns(apply_cuts(stars, settings.cuts)[0])
                yield Field.cut_out(columns, float(row["ra"]), float(row["dec"]), settings)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--fields", type=int, default=300)
    parser.add_argument("--real", type=Path)
    options = parser.parse_args()
    reuse_freed_memory()
    plain = Settings(method="paper")
    authors = plain.updated({"filter.layout": "authors"})
    fields = (varied_field(n, plain if n % 20 else authors) for n in range(options.fields))
    total = Counter[str]()
    for field in chain(real_fields(options.real, plain) if options.real else (), fields):
        if not field.is_empty:
            counts = compare(field)
            if counts["lost"]:
                print(f"field {total['fields']} ({len(field):,} stars) differs", flush=True)
            total.update(counts)
    print("\n".join(f"{count:>8,} {name}" for name, count in total.items()))
    sys.exit(bool(total["lost"]))


if __name__ == "__main__":
    main()
