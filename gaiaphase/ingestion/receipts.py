"""What an ingest keeps in its folder so that the same command resumes it, and no other does."""

import shutil
import uuid
from collections.abc import Sequence
from pathlib import Path

from pydantic import BaseModel, ValidationError

from gaiaphase.catalog.hats_format import INGEST_MARKER
from gaiaphase.catalog.hats_write import remove_catalog
from gaiaphase.errors import GaiaphaseError, InputError, os_errors
from gaiaphase.folders import Folder, write_file
from gaiaphase.ingestion.sources import Receipt, Source
from gaiaphase.settings import Settings, differences

SCRATCH_NAME, _STAMP = "_ingest", {"gaiaphase_ingest": 1}
PLAN_NAME = "_fetch"
"""The folder in which a fetch keeps its counts and its jobs, which are work done too."""


class IngestSummary(BaseModel, frozen=True):
    """Where the rows of the input went: `rows_read` is the sum of the five counts after it."""

    rows_read: int
    incomplete: int
    """Rows that lack a position, a proper motion, a parallax or its error."""
    motion: int
    parallax: int
    """Rows that fail the cut on motion, and of the rest those that fail the cut on parallax."""
    repeated: int
    stars: int
    partitions: int


class _Marker(BaseModel):
    settings: dict[str, object]
    summary: IngestSummary | None = None
    failed: set[str] = set()
    inputs: dict[str, str]


class IngestStore(Folder):
    """The folder of an ingest. Claim it, then `resume`.

    `asked` is whatever else decides its stars, as the area of a fetch does.
    """

    def __init__(
        self, root: Path, sources: Sequence[Source], settings: Settings, **asked: object
    ) -> None:
        super().__init__(root, INGEST_MARKER, "a folder of gaiaphase ingest or fetch", _STAMP)
        self.scratch, self.receipts = root / SCRATCH_NAME, list[Receipt]()
        self._marker = _Marker(
            settings=settings.model_dump(mode="json", include={"cuts", "columns", "release"})
            | asked,
            inputs={source.name: source.stamp for source in sources},
        )

    def resume(self) -> IngestSummary | None:
        """Take up the work that was done with the same inputs; return its summary if finished."""
        with os_errors(self.path, "cannot be used", GaiaphaseError):
            planned = any(self.path.glob(f"{PLAN_NAME}/*"))
            if (earlier := self._load()) and (earlier.summary or self.receipts or planned):
                self.refuse(self._changes(earlier))
                if earlier.summary:
                    return earlier.summary
                self._marker.failed = earlier.failed
            self._save()
            # What unfinished tasks left goes, and so do partitions whose spills are gone.
            if not self.receipts:
                remove_catalog(self.path)
            self.scratch.mkdir(exist_ok=True)
            kept = {spill.name for receipt in self.receipts for spill in receipt.spills}
            for path in self.scratch.iterdir():
                if path.suffix != ".json" and path.name not in kept:
                    path.unlink(missing_ok=True)
        return None

    def add(self, receipt: Receipt) -> None:
        """Keep a finished task."""
        write_file(self.scratch / f"{uuid.uuid4().hex}.json", receipt.model_dump_json())
        self.receipts.append(receipt)

    def note_failure(self, name: str) -> None:
        """Allow the next attempt to leave out a source that cannot be read."""
        self._marker.failed.add(name)
        self._save()

    def finish(self, summary: IngestSummary) -> None:
        """Mark the ingest as complete."""
        self._marker.summary, self._marker.failed = summary, set()
        self._save()

    def remove_scratch(self) -> None:
        """Free the disk of all but the catalogue."""
        for folder in (self.path / PLAN_NAME, self.scratch):
            shutil.rmtree(folder, ignore_errors=True)

    def _load(self) -> _Marker | None:
        if not (path := self.record).exists():
            return None
        try:
            marker = _Marker.model_validate(self.read())
            for path in sorted(self.scratch.glob("*.json")):
                self.receipts.append(Receipt.model_validate_json(path.read_bytes()))
        except (ValidationError, InputError):
            cause = "is damaged, or of a later gaiaphase; choose a new or empty folder"
            raise InputError(f"{path}: {cause}") from None
        return marker

    def _changes(self, earlier: _Marker) -> list[str]:
        now, before = self._marker.inputs, earlier.inputs
        stamps = {name: each for r in self.receipts for name, each in r.stamps.items()}
        read = before if earlier.summary else stamps
        gone = before.keys() - now.keys() - (earlier.failed - read.keys())
        # A source that has not been read may change: that is how a damaged one is repaired.
        return [
            *differences(earlier.settings, self._marker.settings),
            *(f"{name} is a new input" for name in sorted(now.keys() - before.keys())),
            *(f"{name} is no longer an input" for name in sorted(gone)),
            *(f"{name} has changed" for name in read if now.get(name, read[name]) != read[name]),
        ]

    def _save(self) -> None:
        self.write(self._marker.model_dump(mode="json"))
