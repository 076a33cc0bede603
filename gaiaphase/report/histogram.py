"""The candidates' significance after each cut."""

import numpy as np

from gaiaphase.lists.rules import KNOWN, Rules
from gaiaphase.pipeline import schema
from gaiaphase.report import style
from gaiaphase.report.run_data import ListsLike, as_lists
from gaiaphase.tables.stars import floats

_STAGES = (
    ("after known objects", KNOWN, "#c3cdd9"),
    ("after DES and latitude", ("des", "latitude"), "#9db6d3"),
    ("after significance", ("significance",), "#6699c9"),
    ("clean", ("sagittarius", "south"), style.BLUE),
)


def plot_significance(run: ListsLike) -> style.Picture:
    """The report's histogram, as a Matplotlib figure, for a `Run`, `Lists` or run folder."""
    lists = as_lists(run)
    rows, name = lists.rows, schema.SCORE[lists.run.settings.method]
    score = np.clip(np.nan_to_num(floats(rows, name)), 0.1, 1e9)
    left = np.ones(len(rows), dtype=bool)
    layers = [("all", score, "#e4e8ed")]
    for label, cuts, colour in _STAGES:
        applied = [cut for cut in cuts if not rows[f"cut_{cut}"].null_count]
        for cut in applied:
            left = left & ~rows[f"cut_{cut}"].to_numpy()
        if applied or label == "clean":
            layers.append((label, score[left], colour))
    if (gold := lists.arrow().get("gold")) is not None:
        layers.append(("gold", score[gold["candidate_id"].to_numpy() - 1], style.GOLD))

    with style.picture(6.4, 3.9) as figure:
        axes = figure.subplots()
        axes.set(xlabel=name, ylabel="candidates")
        if not len(rows):
            axes.text(0.5, 0.5, "No candidates", ha="center", transform=axes.transAxes)
            axes.set(xticks=[], yticks=[])
            return figure
        low = score.min() / 1.1
        edges = np.geomspace(low, max(score.max() * 1.1, 5 * low), 41)
        for label, values, colour in layers:
            counts = np.histogram(values, edges)[0]
            axes.stairs(counts, edges, fill=True, color=colour, label=f"{label} ({len(values):,})")
        if len(known := score[rows["known_object"].is_valid().to_numpy()]):
            label = f"known objects ({len(known):,})"
            axes.stairs(np.histogram(known, edges)[0], edges, color=style.ORANGE, label=label)
        if name == "sigma_w" and not rows["cut_significance"].null_count:
            least = Rules.load(lists.record["rules"]).least_sigma_w(lists.run.release)
            axes.axvline(least, color=style.RED, lw=0.9, ls="--", label=f"sigma_w = {least:g}")
        top = max(4 * np.histogram(score, edges)[0].max(), 20)
        axes.set(xlim=edges[[0, -1]], ylim=(0.7, top), xscale="log", yscale="log")
        style.plain_log_ticks(axes.xaxis, axes.yaxis)
        axes.legend(loc="upper right")
    return figure
