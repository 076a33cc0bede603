"""What all figures share."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.image import imsave
from matplotlib.ticker import LogLocator, NullLocator, StrMethodFormatter

from gaiaphase.folders import write_file

INK, BLUE, ORANGE, GOLD = "#1d2733", "#1f6fb4", "#d95f02", "#e6a700"
RED, GREEN, PURPLE = "#c5221f", "#1b8a5a", "#7a52b3"

EAST, NORTH = "offset east (deg)", "offset north (deg)"
PMRA, PMDEC = "pmra (mas/yr)", "pmdec (mas/yr)"

_STYLE = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.edgecolor": "#6b7684",
    "axes.linewidth": 0.7,
    "legend.fontsize": 8,
    "legend.edgecolor": "none",
    "legend.framealpha": 0.85,
    **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.color", "ytick.color"), INK),
}


class Picture(Figure):
    """A Matplotlib figure that needs no pyplot and no display, and shows itself in a notebook."""

    def png(self, dpi: int = 110) -> bytes:
        """The figure as a PNG file's content."""
        stream = io.BytesIO()
        self.savefig(stream, format="png", dpi=dpi)
        return stream.getvalue()

    def strips(self, count: int, dpi: int) -> list[bytes]:
        """The figure cut into equal PNG files from left to right, for a page to rearrange."""
        stream = io.BytesIO()
        self.savefig(stream, format="rgba", dpi=dpi)
        width = int(self.get_figwidth() * dpi)
        pixels = np.frombuffer(stream.getvalue(), np.uint8).reshape(-1, width, 4)
        files = [io.BytesIO() for _ in range(count)]
        for file, strip in zip(files, np.array_split(pixels, count, axis=1), strict=True):
            imsave(file, np.ascontiguousarray(strip), format="png")
        return [file.getvalue() for file in files]

    def write(self, path: Path) -> None:
        """Write that file, whole or not at all."""
        write_file(path, self.png())

    _repr_png_ = png


@contextmanager
def picture(width: float, height: float, *, arranged: bool = True) -> Iterator[Picture]:
    """A new figure, sized in inches, to draw inside the block whatever the user's style.

    Unless it is `arranged` by Matplotlib, the caller sets its margins.
    """
    with style.context(["default", _STYLE]):
        yield Picture(figsize=(width, height), layout="constrained" if arranged else None)


def leave_blank(axes: Axes, reason: str) -> None:
    """Say in a panel why it is empty."""
    axes.text(0.5, 0.5, reason, ha="center", va="center", transform=axes.transAxes)
    axes.set(xticks=[], yticks=[])


def plain_log_ticks(*axes: Axis) -> None:
    """Label logarithmic axes whose limits are set with plain numbers, at least two of them."""
    for axis in axes:
        low, high = sorted(axis.get_view_interval())
        steps = (1.0,) if high > 300 * low else (1.0, 3.0) if high > 30 * low else (1.0, 2.0, 5.0)
        axis.set_major_locator(LogLocator(subs=steps))
        axis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axis.set_minor_locator(NullLocator())
