"""A run, the plan of one, or its lists, as text."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from gaiaphase.cli.console import err, out, print_rows
from gaiaphase.compute.cluster import default_workers
from gaiaphase.lists.result import Lists
from gaiaphase.lists.saving import FOLDER
from gaiaphase.pipeline import schema
from gaiaphase.pipeline.batches import make_batches
from gaiaphase.pipeline.job import Job
from gaiaphase.pipeline.run import Run
from gaiaphase.pipeline.store import RunStore
from gaiaphase.sky.projection import PHASE_SPACE
from gaiaphase.tables.columns.choice import served_text

SHOWN = 15

_FIGURES = (
    *PHASE_SPACE,
    "ts",
    "p_field",
    "n_false",
    "r_half",
    "distance",
    "sigma_w",
    "sigma_p",
    "n_stars",
)
_DROPPED = {name: name for name in ("repeated", "incomplete")}
_DROPPED |= {"motion": "too fast", "parallax": "too near"}


def print_run(run: Run) -> None:
    """The leading candidates, the counts, and whatever is missing."""
    record = run.record
    if record["n_candidates"] is None:
        return
    if rows := record["rows"]:
        dropped = [f"{rows[key]:,} {word}" for key, word in _DROPPED.items() if rows.get(key)]
        out.print(f"Rows: {rows['rows']:,} read; dropped: {', '.join(dropped) or 'none'}")
    print_column_sources(record["input"].get("column_sources", {}))
    if run.settings.method == "likelihood":
        out.print(f"Optional columns used: {', '.join(record['used_columns']) or 'none'}")
    out.print(f"Fields: {_states(record['fields'])}")
    if len(run.settings.scales) > 1:
        small = "none, since the input covers too little of the sky"
        out.print(
            f"Wide fields: {_states(record['wide_fields']) if 'wide_fields' in record else small}"
        )
    candidates = run.arrow("candidates")
    if shown := candidates.slice(0, SHOWN).to_pylist():
        figures = [name for name in _FIGURES if name in shown[0]]
        flagged = (row | {"flags": " ".join(schema.flags(row))} for row in shown)
        print_rows(flagged, ["candidate_id", "name", *figures, "flags"], candidate_id="id")
    more = f", the first {SHOWN} shown" if len(candidates) > SHOWN else ""
    out.print(f"Candidates: {len(candidates):,}{more}; see {run.path / 'candidates.ecsv'}")
    if streams := len(run.arrow("streams")["stream_id"].unique()):
        out.print(f"Streams: {streams:,}; see {run.path / 'streams.parquet'}")
    if not run.complete:
        _print_missing(run)


def print_column_sources(served: Mapping[str, Sequence[str]]) -> None:
    """Which of the input's columns served for those that were renamed or derived."""
    if served:
        out.print(served_text(served))


def _states(counts: dict[str, int]) -> str:
    return ", ".join(f"{count:,} {status}" for status, count in counts.items()) or "none"


def print_estimate(job: Job, store: RunStore, workers: int | None) -> None:
    """What a search would have to do."""
    left, _ = (job := job.within(store)).remaining(store)
    batches = make_batches(left, job.source)
    seconds, workers = sum(batch.seconds for batch in batches), workers or default_workers()
    wall = max(seconds / workers, batches[0].seconds if batches else 0)
    narrow, planned = (int((each.scale == 2).sum()) for each in (left, job.own))
    done = f" ({planned - narrow:,} more are done)" if narrow < planned else ""
    size = sum(batch.size for batch in batches)
    wide = sum(1 for batch in batches if batch.fields.scale[0] > 2)
    print_column_sources(job.source.served)
    out.print(f"Fields: {narrow:,} in {len(batches) - wide:,} batches{done}")
    if wide:
        out.print(f"Wide fields: {len(left) - narrow:,} in {wide:,} batches")
    out.print(f"Bytes to read: {size:,} ({size / 2**30:.2f} GiB)")
    out.print(
        f"Estimated time: {_duration(wall)} on {workers} workers ({_duration(seconds)} of CPU), "
        "without any wait for a disk or a network"
    )


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def _print_missing(run: Run) -> None:
    causes = defaultdict(list)
    for row in (*run.arrow("fields").to_pylist(), *run.arrow("wide_fields").to_pylist()):
        if row["status"] == schema.FAILED:
            causes[row["error"]].append(str(row["field_id"]))
    for cause, ids in list(causes.items())[:5]:
        listed = ", ".join(ids[:5]) + (f" and {len(ids) - 5:,} more" if len(ids) > 5 else "")
        err.print(f"failed fields {listed}: {cause}", style="red")
    tables = "and wide_fields.parquet list" if "wide_fields" in run.record else "lists"
    err.print(
        f"The run is INCOMPLETE; {run.path / 'fields.parquet'} {tables} what is missing. "
        "Repeat the search to try those fields again.",
        style="red",
    )


def print_planted(pairs: Sequence[tuple[Mapping[str, float], Mapping[str, float] | None]]) -> None:
    """Each planted dwarf above the candidate that it became."""
    rows: list[dict[str, object]] = []
    for number, (dwarf, found) in enumerate(pairs, 1):
        rows.append({"dwarf": number, "": "planted", **dwarf})
        rows.append({"": "found", **found} if found else {"": "missed"})
    out.print()
    names = ["dwarf", "", *PHASE_SPACE, "n_stars", "candidate_id"]
    print_rows(rows, names, candidate_id="candidate")
    count = sum(found is not None for _, found in pairs)
    out.print(f"Found {count} of {len(pairs)} planted dwarfs.")


def print_known(lists: Lists) -> None:
    """The known objects among the candidates, each with the best candidate that it is."""
    from gaiaphase.report.discoveries import Discoveries

    found = Discoveries.of(lists).known
    names = [
        f"{name} (candidate {row['candidate_id']}{', weak' * bool(row['cut_significance'])})"
        for name, row in found.items()
    ]
    if names:
        more = f" and {len(names) - SHOWN:,} more" if len(names) > SHOWN else ""
        out.print(f"Known objects found: {', '.join(names[:SHOWN])}{more}")


def print_lists(lists: Lists, *, caveats: bool = True) -> None:
    """How long each list is and where it lies, with the cuts that it lacks if `caveats` is set."""
    lacking = lists.not_applied() if caveats else []
    caveat = f" (cuts not applied: {', '.join(lacking)})" if lacking else ""
    caveat += "" if lists.run.complete else " (INCOMPLETE run)"
    for name, rows in lists.arrow().items():
        path = lists.run.path / FOLDER / f"{name}.ecsv"
        out.print(f"{name}: {len(rows):,} in {path}{caveat * (name != 'annotated')}")
