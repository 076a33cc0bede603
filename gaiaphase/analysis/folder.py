"""The output folders of these commands, each known by its own record."""

import json
import os
from collections.abc import Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from astropy.table import Table

from gaiaphase import __version__
from gaiaphase.errors import InputError
from gaiaphase.folders import atomic_path, check_folder, claim_folder

FORMAT_VERSION = 1


class Folder:
    """A folder whose record is `<kind>.json`. It may not exist yet."""

    def __init__(self, path: str | os.PathLike[str], kind: str) -> None:
        self.path, self.kind = Path(path).expanduser(), kind
        self.record = self.path / f"{kind}.json"
        self._name = f"the folder of a {kind} run"

    def check(self) -> None:
        """Refuse a folder that holds anything else."""
        check_folder(self.path, marker=self.record.name, kind=self._name)

    def claim(self) -> AbstractContextManager[None]:
        """Create the folder, and keep other processes out of it."""
        return claim_folder(self.path, marker=self.record.name, kind=self._name)

    def read_record(self, *required: str) -> dict[str, Any]:
        """The saved record, which must have the `required` entries."""
        if not self.record.is_file():
            raise InputError(f"{self.path}: is not {self._name}: it has no {self.record.name}")
        return read_json(self.record, *required)

    def write_record(self, record: Mapping[str, object]) -> None:
        """Replace the record."""
        write_json(self.record, record)

    def write_table(self, name: str, table: Table) -> None:
        """Write Parquet or ECSV, by the name."""
        form = "parquet" if name.endswith(".parquet") else "ascii.ecsv"
        with atomic_path(self.path / name) as partial:
            table.write(partial, format=form)

    def read_table(self, name: str) -> Table:
        """Read what `write_table` wrote."""
        form = "parquet" if name.endswith(".parquet") else "ascii.ecsv"
        try:
            return Table.read(self.path / name, format=form)
        except (OSError, ValueError) as error:
            raise InputError(
                f"{self.path / name}: cannot be read; repeat the command that wrote it: {error}"
            ) from error


def write_json(path: Path, content: Mapping[str, object]) -> None:
    """Write a record with the versions of its format and of the package."""
    versions = {"format_version": FORMAT_VERSION, "package_version": __version__}
    text = json.dumps({**versions, **content} | versions, indent=2, default=lambda n: n.tolist())
    with atomic_path(path) as partial:
        partial.write_text(text + "\n", encoding="utf-8")


def read_json(path: Path, *required: str) -> dict[str, Any]:
    """Read what `write_json` wrote, in this release or an earlier one."""
    try:
        content = dict(json.loads(path.read_text(encoding="utf-8")))
        newer = content["format_version"] > FORMAT_VERSION
        if not newer and (missing := set(required) - content.keys()):
            raise KeyError(min(missing))
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: cannot be read: {error!r}") from error
    if newer:
        raise InputError(
            f"{path}: has format version {content['format_version']}; upgrade gaiaphase"
        )
    return content
