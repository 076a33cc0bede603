"""Whether two checkouts give the same rows, on the demo and on every real table, by both methods.

    PYTHONPATH=OTHER_CHECKOUT python benchmarks/same_results.py search before TABLES
    python benchmarks/same_results.py search after TABLES
    python benchmarks/same_results.py compare before after

Only the public names are used, so any release can be the other checkout.
"""

import csv
import subprocess
import sys
import warnings
from pathlib import Path

import pyarrow.parquet as pq
import typer

import gaiaphase

app = typer.Typer()


@app.command()
def search(out: Path, tables: Path) -> None:
    """Search each table at its centre, with and without its release, and over the tiling."""
    warnings.simplefilter("ignore", gaiaphase.GaiaphaseWarning)
    out.mkdir(parents=True)
    for method in ("likelihood", "paper"):
        demo = ["demo", "--out", f"demo-{method}", "--method", method, "--workers", "0"]
        subprocess.run([sys.executable, "-m", "gaiaphase", *demo], cwd=out, check=True)
        for index in (tables / "gaia" / "INDEX.csv", tables / "fields" / "INDEX.csv"):
            for row in csv.DictReader(index.read_text(encoding="utf-8").splitlines()):
                _search(index.with_name(row["file"]), row, method, out)


def _search(table: Path, row: dict[str, str], method: str, out: Path) -> None:
    if not (row["ra"] and row["radius_deg"]):
        return
    centre, release = (float(row["ra"]), float(row["dec"])), row["release"].lower()
    cases = {"centre": (centre, release), "unstated": (centre, None)}
    if float(row["radius_deg"]) < 10:
        cases["tiling"] = ((None, None), release)  # type: ignore[assignment]
    for case, ((ra, dec), stated) in cases.items():
        folder, settings = out / f"{table.name}-{method}-{case}", {"release": stated}
        try:
            gaiaphase.search(
                table, folder, ra=ra, dec=dec, method=method, settings=settings, workers=0
            )
        except gaiaphase.InputError as error:
            print(f"refused: {error}"[:160])


@app.command()
def compare(before: Path, after: Path) -> None:
    """Name every column that differs in any bit."""
    runs = sorted(path.parent.relative_to(before) for path in before.rglob("run.json"))
    rows, differing = {"candidates": 0, "members": 0, "detections": 0}, set()
    for run in runs:
        for name in rows:
            old, new = (pq.read_table(top / run / f"{name}.parquet") for top in (before, after))
            rows[name] += len(old)
            if changed := [n for n in old.column_names if not old[n].equals(new[n])]:
                differing.add(run)
                print(f"{run}: {name}: {', '.join(changed)}")
    print(f"{len(runs)} runs with {rows}: {len(differing)} differ")
    raise typer.Exit(bool(differing))


if __name__ == "__main__":
    app()
