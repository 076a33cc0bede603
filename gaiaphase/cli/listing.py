"""The commands on a finished run: `select` and `report`."""

from pathlib import Path
from typing import Annotated

import gaiaphase
from gaiaphase.cli import console
from gaiaphase.cli.options import RunArgument, Shared, Texts, option, takes, with_options
from gaiaphase.lists.rules import Rules

SHOWN = 10

_RULES = {
    "known_radius": ("DEG", "Least radius of a known object; {:g}."),
    "known_scale": ("X", "Multiplies the radii of large objects; {:g}."),
    "min_latitude": ("DEG", "Keep |b| above this; {:g}."),
    "min_dec": ("DEG", "Keep Dec from this up; {:g}."),
    "sigma_w": ("X", "Paper's method: keep above this; that of the release."),
    "sigma_p": ("X", "Paper's method: keep above this; {:g}."),
    "n_false": ("X", "Likelihood: keep below this; {:g}."),
    "p_field": ("P", "Likelihood: keep below this; {:g}."),
    "stream_width": ("DEG", "Half-width of the Sagittarius track; {:g}."),
    "stream_pm": ("MAS/YR", "Remove motions this near to the stream's; {:g}."),
    "confirm_radius": ("DEG", "Radius of the match with RUN2; {:g}."),
    "confirm_pm": ("MAS/YR", "Largest difference in motion from RUN2; any."),
}


@takes("reference")
@with_options(
    {
        name: (float | None, None, (metavar, text.format(Rules.model_fields[name].default)))
        for name, (metavar, text) in _RULES.items()
    }
)
def select(
    run: RunArgument,
    confirm_with: Annotated[Path | None, option("RUN2", "Another release's run, for gold.")] = None,
    rr_lyrae: Annotated[Path | None, option("FILE", "A table of RR Lyrae, with source_id.")] = None,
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

    lists = gaiaphase.make_lists(
        run,
        confirm_with=confirm_with,
        rr_lyrae=rr_lyrae,
        sagittarius=sagittarius,
        reference=shared.pop("reference"),
        rules={
            name: value for name, value in (shared | {"skip": skip}).items() if value is not None
        },
        formats=formats or (),
        offline=offline,
    )
    rows = [
        [row["cut"], row["removes"]]
        + ["-" if count is None else f"{count:,}" for count in (row["flagged"], row["removed"])]
        + ["NOT APPLIED" if row["flagged"] is None else f"{row['left']:,}"]
        for row in lists.record["cuts"]
    ]
    heads = ["cut", "removes", "flagged", "removed", "left"]
    console.print_table(heads, rows, left=heads[:2])
    names = list(dict.fromkeys(lists.rows["known_object"].drop_null().to_pylist()))
    if names:
        more = f" and {len(names) - SHOWN:,} more" if len(names) > SHOWN else ""
        console.out.print(f"Known objects found: {', '.join(names[:SHOWN])}{more}")
    for note in lists.record["notes"]:
        console.out.print(note)
    if lists.record["credits"]:
        console.out.print(f"Catalogues: {'; '.join(lists.record['credits'])}.")
    print_lists(lists)


@takes("reference")
def report(
    run: RunArgument,
    top: Annotated[int, option("N", "How many candidates get a figure.")] = 20,
    inputs: Annotated[
        Texts, option("INPUT", "What was searched, if moved or remote; repeatable.", "--input")
    ] = None,
    members_only: Annotated[
        bool, option("", "Draw no field stars, and so read no input.", "--members-only")
    ] = False,
    **shared: Shared,
) -> None:
    """Write a page with maps, tables and figures that works offline: RUN/report/index.html."""
    shared |= {"top": top, "inputs": inputs or None, "members_only": members_only}
    console.out.print(f"Report: {console.watched(gaiaphase.write_report, run, **shared)}")
