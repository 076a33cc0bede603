"""The commands on a finished run: `select` and `report`."""

from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import gaiaphase
from gaiaphase.cli import console, options
from gaiaphase.cli.options import Shared, Texts, option, takes
from gaiaphase.limits import MIN_LATITUDE

if TYPE_CHECKING:
    from gaiaphase.lists.result import Lists

SHOWN = 10
_FIGURES = ("pmra", "pmdec", "distance", "m_v", "n_false", "sigma_w")


_KNOWN, _CUTS = ("known_radius", "known_scale"), ("sigma_w", "sigma_p", "n_false", "p_field")
_MATCHES = ("stream_width", "stream_pm", "confirm_radius", "confirm_pm")


@takes("reference", *_KNOWN, *_CUTS, *_MATCHES, "min_dec", min_latitude=MIN_LATITUDE)
def select(
    run: options.RunArgument,
    confirm_with: Annotated[Path | None, option("RUN2", "Another release's run, for gold.")] = None,
    rr_lyrae: Annotated[Path | None, option("FILE", "RR Lyrae, by source_id or position.")] = None,
    sagittarius: Annotated[
        Path | None, option("FILE", "Its members, in place of its track.")
    ] = None,
    formats: Annotated[
        Texts, option("fits|votable|csv", "Write too; repeatable.", "--format")
    ] = None,
    offline: Annotated[bool, option("", "Use only earlier downloads.", "--offline")] = False,
    skip: Annotated[Texts, option("CUT", "Leave out a cut; repeatable.")] = None,
    **shared: Shared,
) -> None:
    """Turn a run's candidates into target lists, in RUN/lists."""
    from gaiaphase.cli.results import print_lists

    given: Shared = {"confirm_with": confirm_with, "rr_lyrae": rr_lyrae, "sagittarius": sagittarius}
    given |= {"formats": formats or (), "offline": offline, "reference": shared.pop("reference")}
    rules = {name: value for name, value in shared.items() if value is not None}
    lists = gaiaphase.make_lists(run, rules=rules | {"skip": skip or ()}, **given)
    print_target_list(lists)
    console.out.print("\nThe cuts of Darragh-Ford et al. 2021:")
    counts = lists.record["cuts"]
    left = ("NOT APPLIED" if row["flagged"] is None else f"{row['left']:,}" for row in counts)
    rows = [{**row, "left": n} for row, n in zip(counts, left, strict=True)]
    console.print_rows(rows, list(rows[0]))
    names = list(dict.fromkeys(lists.rows["known_object"].drop_null().to_pylist()))
    if names:
        more = f" and {len(names) - SHOWN:,} more" if len(names) > SHOWN else ""
        console.out.print(f"Known objects found: {', '.join(names[:SHOWN])}{more}")
    for note in lists.record["notes"]:
        console.out.print(note)
    if credits := lists.target_tables.remarks["credits"]:
        console.out.print(f"Catalogues: {'; '.join(credits)}.")
    print_lists(lists)


def print_target_list(lists: "Lists") -> None:
    """The best targets, how many there are of each kind, the streams, and what is not checked."""
    from gaiaphase.lists.saving import FOLDER

    targets, streams, remarks = lists.target_tables
    folder, kinds = lists.run.path / FOLDER, Counter(targets["kind"].to_pylist())
    tally = f" ({', '.join(f'{kind}: {n:,}' for kind, n in kinds.most_common())})" * bool(kinds)
    console.out.print(f"targets: {len(targets):,} in {folder / 'targets.ecsv'}{tally}")
    if len(targets):
        figures = [name for name in _FIGURES if name in targets.column_names][:5]
        names = ["name", "kind", "association", *figures, "cautions"]
        console.print_rows(targets.slice(0, SHOWN).to_pylist(), names)
    if len(streams):
        named = list(dict.fromkeys(streams["name"].drop_null().to_pylist()))
        known = f" (known: {', '.join(named[:SHOWN])}{', ...' * (len(named) > SHOWN)})"
        console.out.print(
            f"streams: {len(streams):,} in {folder / 'streams.ecsv'}{known * bool(named)}"
        )
    for text in remarks["warnings"] + remarks["notes"]:
        console.out.print(text)


@takes("reference")
def report(
    run: Annotated[Path, typer.Argument(metavar="RUN", help="The folder of search or measure.")],
    top: Annotated[int, option("N", "How many candidates get a figure, or targets a page.")] = 20,
    inputs: Annotated[
        Texts, option("INPUT", "What was searched, if moved or remote; repeatable.", "--input")
    ] = None,
    members_only: Annotated[
        bool, option("", "Draw no field stars, and so read no input.", "--members-only")
    ] = False,
    download: Annotated[
        bool, option("", "Download reference catalogues that are not cached.", "--download")
    ] = False,
    **shared: Shared,
) -> None:
    """Write a page with maps, tables and figures that works offline: RUN/report/index.html."""
    shared |= {"top": top, "inputs": inputs or None, "members_only": members_only}
    shared |= {"download": download}
    console.out.print(f"Report: {console.watched(gaiaphase.write_report, run, **shared)}")
