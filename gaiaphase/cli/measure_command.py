"""The command `measure`, and its results as text."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import gaiaphase
from gaiaphase.cli import console, options
from gaiaphase.cli.options import CLUSTER, Out, Shared, Texts, option, takes
from gaiaphase.errors import InputError

if TYPE_CHECKING:
    from gaiaphase.measurement.measured import Measurements

SHOWN, CAUSES = 20, 5
_FIGURES = (
    *("p_target", "p_field", "ts", "n_members", "pmra", "pmdec"),
    *("r_half", "distance", "m_v", "m_v_limit"),
)
_INPUT = "Table files, or a HATS folder or URL. With --run, by default what that run searched."
_GIVEN = ("r_half", "ellipticity", "position_angle", "distance")
_PRIORS = (*(name + end for name in _GIVEN for end in ("", "_error")), "ra_error", "dec_error")


@takes(
    "target", "ra", "dec", *_PRIORS, "terms", "seed", *CLUSTER, "changes", "columns", "reference"
)
def measure(
    inputs: Annotated[Texts, typer.Argument(metavar="INPUT", help=_INPUT)] = None,
    *,
    out: Out,
    targets: Annotated[Path | None, option("FILE", "A table with name, ra and dec.")] = None,
    run: Annotated[Path | None, option("RUN", "Take a run's leading candidates.", "--run")] = None,
    top: Annotated[int | None, option("N", "How many of those; 20.")] = None,
    posterior: Annotated[bool, option("", "Sample the posterior, or keep the quick fit.")] = True,
    level: Annotated[float, option("P", "A target is detected below this p_target.")] = 0.01,
    rr_lyrae: Annotated[Path | None, option("FILE", "RR Lyrae, by source_id or position.")] = None,
    report: Annotated[bool, option("", "Also write the report.", "--report")] = False,
    config: Annotated[Path | None, option("FILE", "Settings, as TOML; or else the run's.")] = None,
    **shared: Shared,
) -> None:
    """Confirm and measure objects at known places. The same command resumes.

    Give one of --targets, --target, --ra with --dec, and --run. A given size, shape or distance is
    a prior.
    """
    from gaiaphase.measurement.target_lists import settings_of_run
    from gaiaphase.report.run_data import recorded_input

    if not inputs:
        if run is None:
            raise InputError("give an INPUT with the stars to measure, or --run to use a run's own")
        inputs = list(map(str, recorded_input(gaiaphase.Run(run))))
    base = config or (settings_of_run(run, inputs) if run else None)
    shared["settings"] = options.load_settings(base, shared.pop("changes"), shared.pop("columns"))
    shared |= {"targets": targets, "run": run, "top": top, "rr_lyrae": rr_lyrae}
    shared |= {"posterior": posterior, "level": level}
    found = console.watched(gaiaphase.measure, inputs, out, **shared)
    print_measurements(found)
    if report:
        page = console.watched(gaiaphase.write_report, out, reference=shared["reference"])
        console.out.print(f"Report: {page}")
    elif found.record["statuses"]:
        console.out.print(f"Next: gaiaphase report {shlex.quote(str(found.path))}")
    if not found.complete:
        raise typer.Exit(1)


def print_measurements(found: "Measurements") -> None:
    """The first targets, the counts, and why some have no result."""
    import pyarrow.compute as pc

    from gaiaphase.cli.results import print_column_sources
    from gaiaphase.measurement.layouts import FAILED
    from gaiaphase.pipeline.schema import flags

    table, counts = found.arrow("measurements"), found.record["statuses"]
    print_column_sources(found.record["input"].get("column_sources", {}))
    if shown := [row | {"flags": " ".join(flags(row))} for row in table[:SHOWN].to_pylist()]:
        further = [n for term in found.record.get("terms", {}).values() for n in term["parameters"]]
        names = [
            n
            for n in (*_FIGURES, *further, "flags")
            if any(r.get(n) not in (None, "") for r in shown)
        ]
        console.print_rows(shown, ["target_id", "name", "status", *names], target_id="id")
    states = ", ".join(f"{count:,} {status}" for status, count in counts.items()) or "none"
    more = f"; the first {SHOWN} shown" if len(table) > SHOWN else ""
    console.out.print(f"Targets: {states}{more}; see {found.path / 'measurements.ecsv'}")
    if members := found.record["n_members"]:
        places = f"{found.path / 'members.ecsv'} and {found.path / 'regions'}"
        console.out.print(f"Possible members: {members:,}; see {places}")
    noted = table.filter(pc.is_valid(table["message"]))
    failed_first = pc.sort_indices(pc.not_equal(noted["status"], FAILED))
    for row in noted.take(failed_first[:CAUSES]).to_pylist():
        text = f"target {row['target_id']}, {row['name']}: {row['status']}: {row['message']}"
        console.err.print(text, style="red" if row["status"] == FAILED else None)
    if len(noted) > CAUSES:
        console.err.print(f"The column `message` has the causes of {len(noted) - CAUSES:,} more.")
    if not found.complete:
        console.err.print("Repeat the command to try the failed targets again.", style="red")
