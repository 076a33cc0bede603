"""`gaiaphase select`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gaiaphase.cli import console, options

if TYPE_CHECKING:
    from gaiaphase.lists.result import Lists

SHOWN = 10


def _number(metavar: str, text: str) -> object:
    return typer.Option(metavar=metavar, help=text)


def select(
    run: options.RunFolder,
    confirm_with: Annotated[
        Path | None, typer.Option(metavar="RUN2", help="Another release's run, for the gold list.")
    ] = None,
    rr_lyrae: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A table of RR Lyrae, with source_id.")
    ] = None,
    sagittarius: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The stream's member stars, in place of its track."),
    ] = None,
    formats: Annotated[
        list[str] | None,
        typer.Option("--format", metavar="fits|votable|csv", help="Write this too; repeatable."),
    ] = None,
    reference: options.Reference = None,
    offline: Annotated[
        bool, typer.Option("--offline", help="Use only catalogues that were downloaded earlier.")
    ] = False,
    skip: Annotated[
        list[str] | None, typer.Option(metavar="CUT", help="Leave out a cut; repeatable.")
    ] = None,
    known_radius: Annotated[
        float | None, _number("DEG", "Least radius of a known object; 0.1.")
    ] = None,
    known_scale: Annotated[
        float | None, _number("X", "Multiplies the radii of large objects; 1.")
    ] = None,
    min_latitude: Annotated[float | None, _number("DEG", "Keep |b| above this; 20.")] = None,
    min_dec: Annotated[float | None, _number("DEG", "Keep Dec from this up; -60.")] = None,
    sigma_w: Annotated[
        float | None, _number("X", "Paper's method: keep above this; 9, or 10 on EDR3 and DR3.")
    ] = None,
    sigma_p: Annotated[float | None, _number("X", "Paper's method: keep above this; 8.")] = None,
    n_false: Annotated[float | None, _number("X", "Likelihood: keep below this; 1.")] = None,
    p_field: Annotated[float | None, _number("P", "Likelihood: keep below this; 0.01.")] = None,
    stream_width: Annotated[
        float | None, _number("DEG", "Half-width of the Sagittarius track; 10.")
    ] = None,
    stream_pm: Annotated[
        float | None, _number("MAS/YR", "Remove motions this near to the stream's; 1.5.")
    ] = None,
    confirm_radius: Annotated[
        float | None, _number("DEG", "Radius of the match with RUN2; 1.")
    ] = None,
    confirm_pm: Annotated[
        float | None, _number("MAS/YR", "Largest difference in motion from RUN2; any.")
    ] = None,
) -> None:
    """Turn a run's candidates into target lists, in RUN/lists."""
    from gaiaphase.lists.make import make_lists

    rules = {
        "skip": skip,
        "known_radius": known_radius,
        "known_scale": known_scale,
        "min_latitude": min_latitude,
        "min_dec": min_dec,
        "sigma_w": sigma_w,
        "sigma_p": sigma_p,
        "n_false": n_false,
        "p_field": p_field,
        "stream_width": stream_width,
        "stream_pm": stream_pm,
        "confirm_radius": confirm_radius,
        "confirm_pm": confirm_pm,
    }
    lists = make_lists(
        run,
        confirm_with=confirm_with,
        rr_lyrae=rr_lyrae,
        sagittarius=sagittarius,
        rules={name: value for name, value in rules.items() if value is not None},
        formats=formats or (),
        reference=reference,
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


def print_lists(lists: "Lists") -> None:
    """How long each list is and where it lies, with whatever it lacks."""
    lacking = [row["cut"] for row in lists.record["cuts"] if row["flagged"] is None]
    caveat = f" (cuts not applied: {', '.join(lacking)})" if lacking else ""
    caveat += "" if lists.run.complete else " (INCOMPLETE run)"
    for name, rows in lists.arrow().items():
        path = lists.run.path / "lists" / f"{name}.ecsv"
        console.out.print(f"{name}: {len(rows):,} in {path}{caveat * (name != 'annotated')}")
