"""The real tables that tests and benchmarks read. `make data` downloads them into data/.

They belong to the public repositories that real_data.csv names, each at a pinned commit.
"""

import csv
import sys
from pathlib import Path

from gaiaphase.errors import GaiaphaseError
from gaiaphase.folders import atomic_path
from gaiaphase.references.downloads import FILES, Unreachable, download

ROOT = Path(__file__).resolve().parents[2]
DOWNLOADS = ROOT / "data"
SHARED = ROOT.parent / "shared" if (ROOT.parent / "shared" / "gaia").is_dir() else DOWNLOADS
"""Where they are read: in ../shared if that has them."""


def pinned_tables() -> list[dict[str, str]]:
    """Each table's folder, name, centre, counts, earlier cuts that tests heed, and source."""
    lines = Path(__file__).with_suffix(".csv").read_text(encoding="utf-8").splitlines()
    return list(csv.DictReader(lines))


def fetch_all(root: Path, tables: list[dict[str, str]]) -> list[str]:
    """Download what is absent or damaged, and return what failed.

    A folder of tables gets its INDEX.csv once all files are there.
    """
    wanted = [(root / "reference" / name, *source) for name, source in FILES.items()]
    wanted += [
        (root / row["folder"] / row["file"], row["address"], row["sha256"]) for row in tables
    ]
    failures = []
    for path, address, checksum in wanted:
        try:
            download(address, checksum, path)
        except GaiaphaseError as error:
            failures.append(str(error))
            if isinstance(error, Unreachable):
                break
    for folder in () if failures else {row["folder"] for row in tables}:
        with atomic_path(root / folder / "INDEX.csv") as path, path.open("w", newline="") as stream:
            writer = csv.DictWriter(stream, list(tables[0]))
            writer.writeheader()
            writer.writerows(row for row in tables if row["folder"] == folder)
    return failures


def main() -> None:
    if SHARED != DOWNLOADS:
        print(f"{SHARED} has the real tables, so nothing is downloaded.")
    elif failures := fetch_all(DOWNLOADS, pinned_tables()):
        sys.exit("\n".join([*failures, "Repeat make data to go on; whole files are kept."]))
    else:
        print(f"The real tables are in {DOWNLOADS}, and their checksums agree.")


if __name__ == "__main__":
    main()
