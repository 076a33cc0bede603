"""What the likelihood method finds, and how honest its p_field is.

    python -m benchmarks.validation.likelihood [recovery honesty] [--cache DIR] [--picture FILE]

All parts take about 8 CPU minutes. Results are kept in the cache, so a run can be interrupted;
empty the cache after a change to the method. It reads real tables from ../shared.
"""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.validation.likelihood_runs import ASTROMETRY, PAPER, Row, Runs, column
from gaiaphase.arrays import Floats
from gaiaphase.cli.console import print_table

SERIES = (
    ("everything", 2_500, 2000, 300),
    (ASTROMETRY, 2_500, 1000, 300),
    (PAPER, 2_500, 1000, 300),
    ("everything", 20_000, 100, 100),
    (PAPER, 20_000, 100, 100),
)
"""The statistic, the stars in a field, and how many empty fields and mocks are searched."""
LEVELS = (0.1, 0.01, 0.001)
TROUBLES = ("dust", "scanning", "ragged", "gradient")
LABELS = {"everything": "ts", ASTROMETRY: "ts, astrometry alone", PAPER: "sigma_w"}


def cut(empty: list[Row], rate: float) -> float:
    """The score that this share of the empty fields exceed."""
    return float(np.sort(column(empty))[::-1][int(rate * len(empty))])


def percent(passed: Floats | np.typing.NDArray[np.bool_]) -> str:
    share = float(np.mean(passed))
    return f"{100 * share:.0f} ± {100 * np.sqrt(share * (1 - share) / len(passed)):.0f}%"


def recovery(runs: Runs) -> None:
    rows = []
    for name, stars, fields, count in SERIES:
        empty, mocks = (
            runs.real(name, stars, fields, mock=False),
            runs.real(name, stars, count, mock=True),
        )
        scores, loose, strict = column(mocks), cut(empty, 0.05), cut(empty, 0.001)
        rows.append(
            [
                *(LABELS[name], f"{stars:,}", f"{fields:,}", f"{count}"),
                *(
                    f"{loose:.1f}",
                    percent(scores > loose),
                    f"{strict:.1f}",
                    percent(scores > strict),
                ),
                percent(scores[column(mocks, "members") <= 12] > loose),
            ]
        )
    heads = ["statistic", "stars", "empty", "mocks", "cut", "at 5%", "cut", "at 0.1%"]
    print_table([*heads, "8-12 stars, at 5%"], rows, left=("statistic",))
    print("With fewer than 1,000 empty fields the cut for 0.1% is their highest score.")


def honesty(runs: Runs) -> None:
    sets = {"synthetic": runs.synthetic(200)}
    for name, stars, fields, _ in SERIES:
        if name != PAPER:
            sets[f"DR3, {stars:,} stars: {LABELS[name]}"] = runs.real(
                name, stars, fields, mock=False
            )
    sets["DR2 cones"] = runs.cones(400)
    sets |= {f"DR3, {kind}": runs.troubled("everything", kind, 10) for kind in TROUBLES}
    _print_chances(sets)


def _print_chances(sets: dict[str, list[Row]]) -> None:
    rows = [
        [
            name,
            f"{len(each):,}",
            *(f"{(column(each, 'p_field') < p).sum()} / {p * len(each):.3g}" for p in LEVELS),
        ]
        for name, each in sets.items()
    ]
    print("Fields with a candidate below each p_field: seen / expected")
    print_table(["fields", "count", *map(str, LEVELS)], rows, left=("fields",))


def draw(runs: Runs, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 3.2), layout="constrained")
    panels = dict(zip((2_500, 20_000), figure.subplots(1, 2, sharey=True), strict=True))
    colours = {"everything": "#0072b2", ASTROMETRY: "#009e73", PAPER: "#d55e00"}
    for name, stars, fields, count in SERIES:
        empty = np.sort(column(runs.real(name, stars, fields, mock=False)))[::-1][: fields // 15]
        scores = column(runs.real(name, stars, count, mock=True))
        rate, found = np.arange(1, len(empty) + 1) / fields, (scores > empty[:, None]).mean(axis=1)
        panels[stars].step(rate, 100 * found, where="pre", color=colours[name], label=LABELS[name])
    for stars, panel in panels.items():
        panel.set(xscale="log", xlim=(3e-4, 0.07), ylim=(0, 100), title=f"{stars:,} stars a field")
        panel.set_xlabel("share of empty fields with a false alarm")
        panel.grid(alpha=0.3)
    panels[2_500].set_ylabel("mocks recovered (%)")
    panels[2_500].legend(loc="lower right", fontsize="small")
    figure.savefig(path, dpi=100)


def main() -> None:
    parts = {"recovery": recovery, "honesty": honesty}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--cache", type=Path, default=Path("build/likelihood"))
    parser.add_argument("--picture", type=Path, help="where to draw recovery against false alarms")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"no such part: {unknown.pop()}")
    runs = Runs(options.cache)
    for name in options.parts or parts:
        parts[name](runs)
    if options.picture:
        draw(runs, options.picture)


if __name__ == "__main__":
    main()
