"""What an ingest keeps in its folder so that the same command resumes it, and no other does."""

import shutil
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from gaiaphase.catalog.hats_format import INGEST_MARKER, PROPERTIES
from gaiaphase.errors import GaiaphaseError, InputError
from gaiaphase.folders import atomic_path
from gaiaphase.ingestion.sources import Source
from gaiaphase.ingestion.spill import Spill
from gaiaphase.settings import Settings, differences
from gaiaphase.tables.record import TableRecord

SCRATCH_NAME = "_ingest"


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


class Receipt(BaseModel, frozen=True):
    """One finished reading task."""

    stamps: dict[str, str]
    spills: tuple[Spill, ...]
    counts: dict[str, int]
    records: tuple[tuple[str, TableRecord], ...]


class _Marker(BaseModel):
    gaiaphase_ingest: Literal[1]
    settings: dict[str, object]
    summary: IngestSummary | None = None
    failed: set[str] = set()
    inputs: dict[str, str]


class IngestStore:
    """The state of the ingest in `root`, which the caller has claimed.

    Raises
    ------
    InputError
        If work was done there with other settings or inputs.
    """

    def __init__(self, root: Path, sources: Sequence[Source], settings: Settings) -> None:
        self.root, self.scratch = root, root / SCRATCH_NAME
        self._marker = _Marker(
            gaiaphase_ingest=1,
            settings=settings.model_dump(mode="json", include={"cuts", "columns", "release"}),
            inputs={source.name: source.stamp for source in sources},
        )
        try:
            earlier = self._load()
            self.summary = earlier.summary if earlier else None
            if earlier and (self.summary or self.receipts):
                self._refuse_changes(earlier)
                self._marker.failed = earlier.failed
            if self.summary is None:
                self._save()
                self._tidy()
        except OSError as error:
            raise GaiaphaseError(f"{error.filename}: cannot be used: {error.strerror}") from error

    def add(self, receipt: Receipt) -> None:
        """Keep a finished task."""
        with atomic_path(self.scratch / f"{uuid.uuid4().hex}.json") as partial:
            partial.write_text(receipt.model_dump_json(), "utf-8")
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
        shutil.rmtree(self.scratch, ignore_errors=True)

    def _load(self) -> _Marker | None:
        self.receipts: list[Receipt] = []
        path = self.root / INGEST_MARKER
        if not path.exists():
            return None
        try:
            marker = _Marker.model_validate_json(path.read_bytes())
            for path in sorted(self.scratch.glob("*.json")):
                self.receipts.append(Receipt.model_validate_json(path.read_bytes()))
        except ValidationError:
            raise InputError(
                f"{path}: is damaged, or was not written by this version of gaiaphase ingest; "
                "choose a new or empty folder"
            ) from None
        return marker

    def _refuse_changes(self, earlier: _Marker) -> None:
        now, before = self._marker.inputs, earlier.inputs
        read = (
            before
            if earlier.summary
            else {n: s for r in self.receipts for n, s in r.stamps.items()}
        )
        gone = before.keys() - now.keys() - (earlier.failed - read.keys())
        # A source that has not been read may change: that is how a damaged one is repaired.
        changes = [
            *differences(earlier.settings, self._marker.settings),
            *(f"{name} is a new input" for name in sorted(now.keys() - before.keys())),
            *(f"{name} is no longer an input" for name in sorted(gone)),
            *(f"{name} has changed" for name in read if now.get(name, read[name]) != read[name]),
        ]
        if changes:
            more = f" and {len(changes) - 3:,} more" if len(changes) > 3 else ""
            raise InputError(
                f"{self.root}: holds another ingest: {'; '.join(changes[:3])}{more}. "
                "Repeat the earlier command, or choose a new folder"
            )

    def _tidy(self) -> None:
        """Remove what unfinished tasks left, and partitions whose spills are gone."""
        if not self.receipts:
            for name in PROPERTIES:
                (self.root / name).unlink(missing_ok=True)
            if (self.root / "dataset").exists():
                shutil.rmtree(self.root / "dataset")
        self.scratch.mkdir(exist_ok=True)
        kept = {spill.name for receipt in self.receipts for spill in receipt.spills}
        for path in self.scratch.iterdir():
            if path.suffix != ".json" and path.name not in kept:
                path.unlink(missing_ok=True)

    def _save(self) -> None:
        with atomic_path(self.root / INGEST_MARKER) as partial:
            partial.write_text(self._marker.model_dump_json(indent=1), "utf-8")
