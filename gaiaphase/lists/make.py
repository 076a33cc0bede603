"""From a run's candidates to its target lists."""

import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import pyarrow as pa

from gaiaphase.arrays import Bools
from gaiaphase.errors import InputError, warn
from gaiaphase.lists import confirm, rr_lyrae, sagittarius, saving
from gaiaphase.lists.cuts import Verdict, judge
from gaiaphase.lists.result import FORMAT_VERSION, CutCount, Lists, ListsRecord, run_state
from gaiaphase.lists.rules import CUTS, Rules, RulesLike
from gaiaphase.lists.target_table import make_targets
from gaiaphase.pipeline.run import Run
from gaiaphase.pipeline.store import RunStore
from gaiaphase.references.downloads import ReferenceFolder, References
from gaiaphase.releases import DEFAULT_RELEASE
from gaiaphase.sky.crossmatch import Points
from gaiaphase.tables.reading import TableSource
from gaiaphase.tables.stars import by_name

RunLike = Run | str | os.PathLike[str]

MAX_CANDIDATES = 2_000_000


def make_lists(
    run: RunLike,
    *,
    confirm_with: RunLike | None = None,
    rr_lyrae: "TableSource | None" = None,
    sagittarius: "TableSource | None" = None,
    rules: RulesLike = None,
    formats: Sequence[str] = (),
    reference: ReferenceFolder = None,
    offline: bool = False,
) -> Lists:
    """Make a run's targets, streams and the paper's lists, and replace its folder `lists/`.

    Parameters
    ----------
    run : Run or path
        A search, or its folder.
    confirm_with : Run or path, optional
        A run on another release, by either method. Clean candidates that it finds too are gold.
    rr_lyrae : path or table, optional
        RR Lyrae stars, with a `source_id` of the run's release.
    sagittarius : path or table, optional
        Member stars of the stream, with positions and motions, to use in place of its track.
    rules : mapping, optional
        Thresholds, and cuts to skip: ``{"min_latitude": 15, "skip": ["des"]}``.
    formats : sequence of {"fits", "votable", "csv"}
        Formats to write besides ECSV, with the column names of Darragh-Ford et al. 2021.
    reference : path, optional
        A folder of reference catalogues, to use in place of downloads.
    offline : bool
        Use only the catalogues that were downloaded earlier.

    Returns
    -------
    Lists
        If a cut was not applied or the run is incomplete there is a warning, and the lists say so.

    Raises
    ------
    InputError
        If a run, a table or a rule cannot be used. The earlier lists are then left as they were.
    """
    loaded, formats = Rules.load(rules), [formats] if isinstance(formats, str) else formats
    references = References(reference, download=not offline)
    second = None if confirm_with is None else reopen(confirm_with)
    with held(run) as current:
        saving.check_formats(formats, current.record["n_candidates"] or 0)
        lists = build_lists(current, loaded, references, second, rr_lyrae, sagittarius)
        saving.save_lists(lists, formats)
    for text in lists.record["warnings"]:
        warn(text)
    return lists


@contextmanager
def held(run: RunLike) -> Iterator[Run]:
    """The run as it is now, which no reduce can change for the length of the block."""
    with RunStore(reopen(run).path).claim(wait=True):
        yield reopen(run)


def build_lists(
    run: Run,
    rules: Rules,
    references: References,
    second: Run | None = None,
    variables: "TableSource | None" = None,
    stream: "TableSource | None" = None,
) -> Lists:
    """The lists of a run, without writing them."""
    for each in filter(None, (run, second)):
        if (each.record["n_candidates"] or 0) > MAX_CANDIDATES:
            raise InputError(f"{each.path}: has over {MAX_CANDIDATES:,} candidates, the limit")
        each.arrow("candidates")  # Refuses a run with no results, before any download.
    if second is not None and second.path.samefile(run.path):
        raise InputError(f"{second.path}: a run cannot confirm itself; give another release's run")
    candidates, release = run.arrow("candidates"), run.release
    searched = run.release, run.settings.cuts
    stars = None if variables is None else rr_lyrae.read_variables(variables, *searched)
    members = None if stream is None else sagittarius.read_members(stream)
    verdict = judge(candidates, rules, references, release=release, stream=members)
    counts, clean = _count(verdict, len(candidates))

    columns = {"clean": pa.array(clean), **verdict.columns}
    columns |= {f.name: pa.nulls(len(clean), f.type) for f in (*confirm.COLUMNS, *rr_lyrae.COLUMNS)}
    notes, variable_ids = _notes(verdict, references), None
    if release is None and rules.sigma_w is None and run.settings.method == "paper":
        notes.append(f"The run records no release, so sigma_w is cut as on {DEFAULT_RELEASE}.")
    if second is not None:
        points = Points.of(candidates)
        matched, remarks = confirm.confirm(run, points, clean, second, verdict.known, rules)
        columns, notes = columns | matched, notes + remarks
    if stars is not None:
        marked, ids, remarks = rr_lyrae.mark(run, len(clean), stars)
        columns, notes, variable_ids = columns | marked, notes + remarks, list(map(str, ids))

    skipped = " ".join(cut for cut in CUTS if cut in verdict.left_out)
    caveats = ["incomplete run"] * (not run.complete) + [f"not applied: {skipped}"] * bool(skipped)
    columns["caveats"] = pa.repeat(pa.scalar("; ".join(caveats) or None, pa.string()), len(clean))
    record = ListsRecord(
        run_state=run_state(run),
        rules=rules.model_dump(mode="json"),
        cuts=counts,
        warnings=_warnings(run, verdict),
        notes=notes,
        credits=references.credits(),
        confirmed_with=None if second is None else str(second.path),
        rr_lyrae=variable_ids,
    )
    rows = pa.table(by_name(candidates) | columns)
    made = make_targets(run, rows, verdict.known, rules, list(verdict.left_out), references)
    record["format_version"], record["targets"] = FORMAT_VERSION, made.remarks
    return Lists(run, record, rows, verdict.known, made=made)


def reopen(run: RunLike) -> Run:
    """The run as it is on the disk now."""
    return Run(run.path, owner=run) if isinstance(run, Run) else Run(run)


def _count(verdict: Verdict, total: int) -> tuple[list[CutCount], Bools]:
    """The table of cuts, and which candidates pass them all."""
    counts, left = [], np.ones(total, dtype=bool)
    for cut in CUTS:
        flagged = removed = None
        if (flag := verdict.flags.get(cut)) is not None:
            flagged, removed, left = int(flag.sum()), int((flag & left).sum()), left & ~flag
        text, rest = verdict.removes[cut], int(left.sum())
        counts.append(CutCount(cut=cut, removes=text, flagged=flagged, removed=removed, left=rest))
    return counts, left


def _warnings(run: Run, verdict: Verdict) -> list[str]:
    by_reason = defaultdict(list)
    for cut in CUTS:
        if cut in verdict.left_out:
            by_reason[verdict.left_out[cut]].append(cut)
    found = [f"Cuts NOT APPLIED: {', '.join(cuts)} ({why})." for why, cuts in by_reason.items()]
    if run.calibration_warning:
        found.insert(0, run.calibration_warning)
    if not run.complete:
        fields = ", ".join(f"{count:,} {status}" for status, count in run.record["fields"].items())
        found.insert(0, f"The run is INCOMPLETE (fields: {fields}), and so are its lists.")
    return found


def _notes(verdict: Verdict, references: References) -> list[str]:
    blank = {"dust": "E(B-V) is left blank", "published": "The authors' lists were not compared"}
    notes = [f"{blank[name]}: {why}." for name, why in verdict.left_out.items() if name in blank]
    if changed := [name for name, pinned in references.used.items() if not pinned]:
        notes.append(f"Not the pinned versions, and used as they are: {', '.join(changed)}.")
    return notes
