"""The folder of `measure`: its record, and where each target's files lie."""

import os
import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NotRequired

from typing_extensions import TypedDict

from gaiaphase.errors import InputError
from gaiaphase.folders import Folder, remove_partials, stamp
from gaiaphase.pipeline.inputs import InputRecord
from gaiaphase.pipeline.store import SavedSettings
from gaiaphase.pipeline.user_terms import TermRecord, changed_terms
from gaiaphase.settings import Settings, differences

RECORD = "measure.json"
FORMAT_VERSION = 2
DAMAGED = "delete it and repeat the command that wrote it"
"""What to do about a target's file that cannot be read."""
_NAME_LENGTH = 40


class _Targets(TypedDict):
    origin: str
    count: int
    fingerprint: str


class _Choices(TypedDict):
    seed: int
    posterior: bool
    level: float


class _Layout(TypedDict):
    """The content of `measure.json`."""

    package_version: str
    complete: bool
    settings: SavedSettings
    choices: _Choices
    model: dict[str, object]
    terms: NotRequired[dict[str, TermRecord]]
    targets: _Targets
    input: InputRecord
    used_columns: list[str]
    rr_lyrae: str | None
    statuses: dict[str, int] | None
    n_members: NotRequired[int]


class MeasureStore(Folder):
    """A folder of measurements. It may not exist yet."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        super().__init__(path, RECORD, "a folder of measurements", stamp(FORMAT_VERSION))
        self.parts = self.path / "parts"

    def read_record(self) -> dict[str, Any]:
        """The saved record."""
        record = self.read(layout=_Layout)
        if record["statuses"] is not None and "n_members" not in record:
            raise InputError(f"{self.record} is damaged: it has no entry 'n_members'")
        return record

    def begin(self, record: Mapping[str, Any]) -> None:
        """Begin the work, or refuse to go on if anything has changed. The caller has claimed it."""
        if self.check():
            self.refuse(_changes(self.read_record(), record))
        else:
            self.write(record)
        for below in ("", "*/"):
            remove_partials(self.path, below)

    def members(self, target_id: int) -> Path:
        """Where a target's members wait to join those of the others."""
        return self.parts / f"{target_id:04d}.members.parquet"

    def samples(self, target_id: int) -> Path:
        """Where the draws from a target's posterior are."""
        return self.path / "samples" / f"{target_id:04d}.parquet"

    def field_stars(self, target_id: int) -> Path:
        """Where the stars around a target are."""
        return self.path / "field_stars" / f"{target_id:04d}.parquet"

    def region(self, target_id: int, name: str) -> Path:
        """Where a target's region file is. The id keeps alike names apart on any file system."""
        plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
        stem = re.sub(r"[^A-Za-z0-9+-]+", "_", f"{target_id:04d} {plain[:_NAME_LENGTH]}")
        return self.path / "regions" / f"{stem.rstrip('_')}.reg"


def _changes(saved: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    # Loaded first, so that settings which an older release lacked take their defaults.
    settings = Settings.load(saved["settings"]).model_dump(mode="json")
    changes = [*differences(settings, now["settings"])]
    changes += changed_terms(saved.get("terms", {}), now["terms"])
    stars, theirs = now["input"], saved["input"]
    # Other settings cut a table otherwise, which would look like other stars.
    if not changes and theirs["fingerprint"] != stars["fingerprint"]:
        names = [", ".join(each["names"]) for each in (stars, theirs)]
        changes.append("the input {} does not hold the stars that {} held".format(*names))
    if not changes and any(theirs.get(k) != stars.get(k) for k in ("columns", "column_sources")):
        changes.append("other columns of the input would serve than in its saved results")
    if saved["targets"]["fingerprint"] != now["targets"]["fingerprint"]:
        lists = ["{count:,} of {origin}".format(**each["targets"]) for each in (now, saved)]
        changes.append("the targets ({}) or their priors are not as before ({})".format(*lists))
    return [*changes, *differences(saved["choices"], now["choices"])]
