"""The folder of `measure`: its record, and where each target's files lie."""

import os
import re
import unicodedata
from pathlib import Path

from gaiaphase.folders import Folder, stamp

RECORD = "measure.json"
FORMAT_VERSION = 1
_NAME_LENGTH = 40


class MeasureStore(Folder):
    """A folder of measurements. It may not exist yet."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        super().__init__(path, RECORD, "a folder of measurements", stamp(FORMAT_VERSION))
        self.parts = self.path / "parts"

    def samples(self, target_id: int) -> Path:
        """Where the draws from a target's posterior are."""
        return self.path / "samples" / f"{target_id:04d}.parquet"

    def field_stars(self, target_id: int) -> Path:
        """Where the stars round a target are."""
        return self.path / "field_stars" / f"{target_id:04d}.parquet"

    def region(self, target_id: int, name: str) -> Path:
        """Where a target's region file is. The id keeps alike names apart on any file system."""
        plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
        stem = re.sub(r"[^A-Za-z0-9+-]+", "_", f"{target_id:04d} {plain[:_NAME_LENGTH]}")
        return self.path / "regions" / f"{stem.rstrip('_')}.reg"
