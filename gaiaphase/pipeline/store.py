"""The run folder: its record, its locks, and which fields are done."""

import os
from collections.abc import Collection, Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Annotated, Any, NotRequired, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pydantic import AfterValidator
from typing_extensions import TypedDict

from gaiaphase.detect.likelihood.p_field import FIRST_MODEL, calibration_warning, model_record
from gaiaphase.detect.likelihood.preparation import used_columns
from gaiaphase.errors import InputError, log
from gaiaphase.folders import Folder, remove_partials, stamp
from gaiaphase.locks import lock_names
from gaiaphase.model.terms import Term
from gaiaphase.pipeline import schema
from gaiaphase.pipeline.inputs import InputRecord
from gaiaphase.pipeline.parts import Part
from gaiaphase.pipeline.plan import Centres, Shard
from gaiaphase.pipeline.user_terms import TermRecord, Terms, changed_terms
from gaiaphase.releases import DEFAULT_RELEASE
from gaiaphase.settings import Settings, differences
from gaiaphase.tables.reading import read_saved
from gaiaphase.tables.writing import write_table
from gaiaphase.version import __version__

FORMAT_VERSION = 4
"""Version 1 has no `model`: see `changed_settings`. Versions 1 and 2 have only 2° fields. Versions
1 to 3 have no `calibration_warning` or `terms`, and their parts have no `reason`."""
FETCHED = "stars.parquet"
"""The stars that a search with no input got from the archive."""


def _check_settings(saved: dict[str, object]) -> dict[str, object]:
    Settings.load(saved)
    if "method" not in saved:
        raise ValueError("it has no entry 'settings.method'")
    return saved


def _check_rows(counts: dict[str, int]) -> dict[str, int]:
    if counts and "rows" not in counts:
        raise ValueError("it has no entry 'rows.rows'")
    return counts


SavedSettings = Annotated[dict[str, object], AfterValidator(_check_settings)]
"""Settings as a record holds them."""


class RunRecord(TypedDict):
    """The content of `run.json`."""

    format_version: int
    package_version: str
    complete: bool
    settings: SavedSettings
    area: dict[str, float | None]
    input: InputRecord
    used_columns: list[str]
    model: NotRequired[Mapping[str, object] | None]
    calibration_warning: NotRequired[str | None]
    terms: NotRequired[dict[str, TermRecord]]
    fields: dict[str, int]
    wide_fields: NotRequired[dict[str, int]]
    rows: Annotated[dict[str, int], AfterValidator(_check_rows)]
    n_candidates: int | None


def has_fetched_input(record: RunRecord) -> bool:
    """Whether a run's input has the name of the stars that `search` fetches into its folder."""
    return [Path(name).name for name in record["input"]["names"]] == [FETCHED]


def parameters_of(record: RunRecord) -> list[str]:
    """The parameters of a run's further terms."""
    return [name for term in record.get("terms", {}).values() for name in term["parameters"]]


def new_record(
    settings: Settings,
    area: Mapping[str, float | None],
    source: InputRecord,
    scales: Collection[int] = (2,),
    terms: Sequence[Term] = (),
) -> RunRecord:
    """The record of a run that has not begun, and that plans fields of these scales."""
    used = used_columns(source["columns"], settings)
    return RunRecord(
        format_version=FORMAT_VERSION,
        package_version=__version__,
        complete=False,
        settings=settings.model_dump(mode="json"),
        area=dict(area),
        input=source,
        used_columns=used,
        model=model_record(settings),
        calibration_warning=calibration_warning(settings, used, scales),
        terms=Terms(terms).record(),
        fields={},
        rows={},
        n_candidates=None,
    )


def predates_scales(saved: Mapping[str, Any]) -> bool:
    """Whether a record was made when the likelihood had only 2° fields."""
    return "scales" not in saved["settings"].get("likelihood", {})


def saved_settings(saved: Mapping[str, Any]) -> Settings:
    """The settings of a record. Those that an older release lacked are as it behaved."""
    settings = Settings.load(saved["settings"])
    narrow = predates_scales(saved) and settings.method == "likelihood"
    return settings.updated({"likelihood.scales": [2]}) if narrow else settings


def saved_warning(saved: Mapping[str, Any]) -> str | None:
    """Why no calibration covered a saved run. An older record tells only of the built-in one."""
    if "calibration_warning" in saved:
        return cast(str | None, saved["calibration_warning"])
    settings = saved_settings(saved)
    return None if settings.likelihood.calibration else calibration_warning(settings, (), (2,))


def changed_settings(saved: Mapping[str, Any], settings: Settings, *, mixing: bool) -> list[str]:
    """How `settings` differ from those of a saved record.

    If new results would be mixed with saved ones, the likelihood, its constants and its calibration
    must be the same too. A record that names neither was made with `FIRST_MODEL`.
    """
    # Loaded first, so that settings which an older release lacked take their defaults.
    before, now = (s.model_dump(mode="json") for s in (Settings.load(saved["settings"]), settings))
    if predates_scales(saved):
        # Finished work stays finished, and the model keeps unfinished work from going on.
        before["likelihood"]["scales"] = now["likelihood"]["scales"]
        # Nor was the release that a table states recognised then.
        if before["release"] is None and now["release"]:
            log.info(f"The saved results were made with no release, and not with {now['release']}")
            before["release"] = now["release"]
    if before["release"] is None and now["release"] == DEFAULT_RELEASE:
        before["release"] = DEFAULT_RELEASE  # The stars were taken for this release already.
    changes = list(differences(before, now))
    if mixing and not changes and (model := model_record(settings)):
        earlier = saved.get("model") or FIRST_MODEL
        changes += differences({name: earlier.get(name) for name in model}, model, "model")
    return changes


class RunStore(Folder):
    """A run folder. `claim(wait=True)` keeps others from changing its record and its results."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        super().__init__(path, "run.json", "a run folder", stamp(FORMAT_VERSION))
        self.parts = self.path / "parts"

    def read_record(self) -> RunRecord:
        """The saved record."""
        return cast(RunRecord, self.read(layout=RunRecord))

    def check_same(self, record: RunRecord, *, mixing: bool) -> None:
        """Refuse to continue the saved run, if there is one, with anything changed."""
        if self.check():
            saved = self.read_record()
            changes = changed_settings(saved, Settings.load(record["settings"]), mixing=mixing)
            changes += differences(saved["area"], record["area"])
            changes += changed_terms(saved.get("terms", {}), record.get("terms", {}))
            if not changes and saved["input"]["fingerprint"] != record["input"]["fingerprint"]:
                now, before = (", ".join(each["input"]["names"]) for each in (record, saved))
                changes = [f"the input {now} does not hold the stars that {before} held"]
            # A catalogue's fingerprint is the same whichever of its columns serve.
            keys = {"columns", "column_sources"} & saved["input"].keys() if mixing else set()
            if not changes and any(saved["input"].get(k) != record["input"].get(k) for k in keys):
                changes = ["other columns of the input would serve than in its saved results"]
            self.refuse(changes)

    def begin(
        self, record: RunRecord, plan: Centres, shard: Shard, *, searching: bool
    ) -> AbstractContextManager[object]:
        """Begin or continue a run. Until the result is left, no other process takes this shard."""
        with self.claim(wait=True):
            busy = self.is_busy()
            begun = busy or self.is_begun()
            self.check_same(record, mixing=searching and begun)
            if not self.record.exists() or (searching and not begun):
                self.write(record)
            self.parts.mkdir(exist_ok=True)
            write_table(self.parts / "plan.parquet", pa.table(vars(plan)))
            for folder in () if busy else (self.path, self.parts):
                remove_partials(folder)
            return self.lock(f".lock-{shard.number}-of-{shard.total}", "already doing this search")

    def is_begun(self) -> bool:
        """Whether any batch has been saved."""
        return any(self.parts.glob("[!.]*.fields.parquet"))

    def is_busy(self) -> bool:
        """Whether a process is searching any shard. The caller has claimed the folder."""
        try:
            for name in lock_names(self.path, ".lock-*"):
                with self.lock(name, "searching"):
                    pass
        except InputError:
            return True
        return False

    def read_plan(self) -> Centres:
        """The fields of the whole run."""
        return Centres.of(read_saved(self.parts / "plan.parquet", "repeat the search"))


def field_table(plan: Centres, parts: Sequence[Part]) -> pa.Table:
    """A row per planned field: its result, else its failure, else that it is pending."""
    pending = {**vars(plan), "status": pa.repeat(schema.PENDING, len(plan))}
    tables = [*(part.fields for part in parts), pa.table(pending)]
    rows = pa.concat_tables([schema.FIELDS.empty_table(), *tables], promote_options="default")
    order = pa.array([schema.OK, schema.EMPTY, schema.FAILED, schema.PENDING])
    ids, rank = rows["field_id"].to_numpy(), pc.index_in(rows["status"], order).to_numpy()
    best = np.lexsort((rank, ids))
    first = np.diff(ids[best], prepend=-np.inf) != 0
    return rows.take(best[first & np.isin(ids[best], plan.field_id)])


def unfinished(fields: pa.Table) -> pa.Table:
    """The rows of a field table that failed or are pending."""
    return fields.filter(pc.is_in(fields["status"], pa.array([schema.FAILED, schema.PENDING])))
