"""Varied fields, and a comparison of the screen with evaluating every voxel on one of them."""

from collections import Counter
from dataclasses import replace

import numpy as np

from gaiaphase.detect.field import Field
from gaiaphase.detect.paper.search import find_regions
from gaiaphase.settings import Settings
from gaiaphase.wavelet.fast import fast_filter
from gaiaphase.wavelet.labelling import Regions
from gaiaphase.wavelet.regions import refine
from gaiaphase.wavelet.screen import screen_for

KINDS = ("plain", "faint", "edge", "corner", "moat", "cone", "point")
SPARE = 1.05


def varied_field(number: int, settings: Settings) -> Field:
    """A seeded field of one of `KINDS`, with 30 to 30,000 stars in its background."""
    rng, kind = np.random.default_rng(number), KINDS[number % len(KINDS)]
    count = int(10 ** rng.uniform(1.5, 4.5))
    spread = rng.choice(rng.uniform(0.08, 0.6, 3), (count, 1))
    motions = rng.uniform(-0.4, 0.4, 2) + spread * rng.normal(size=(count, 2))
    parts = [np.column_stack([rng.uniform(-1, 1, (count, 2)), motions])]
    centres = rng.uniform(-0.87, 0.87, (6, 4))
    if kind in ("edge", "corner"):
        at_edge = rng.random((6, 4)) < (0.3 if kind == "edge" else 0.9)
        centres[at_edge] = (np.sign(centres) * rng.uniform(0.83, 0.95, (6, 4)))[at_edge]
    if kind == "moat":  # Faint clumps in the negative ring round a very bright one.
        parts.append(rng.normal(centres[0] / 2, rng.uniform(0.02, 0.15), (3 * count + 200, 4)))
        centres = centres[0] / 2 + rng.normal(0, 0.15, (6, 4))
    for centre in centres[: 0 if kind == "plain" else None]:
        size = 0.001 if kind == "point" else rng.uniform(0.01, 0.07, 4)
        stars = int(rng.uniform(0.5, 2) * (3 + np.sqrt(sum(map(len, parts))) / 15))
        parts.append(rng.normal(centre, size, (stars, 4)))
    points = np.vstack(parts)
    points = points[(np.abs(points) < 1).all(axis=1)]
    if kind == "cone":
        points = points[np.hypot(*points[:, :2].T) < rng.uniform(0.5, 1)]
    return Field(0.0, 0.0, settings, np.arange(len(points)), points, {})


def changed(field: Field, **rules: object) -> Field:
    """The same stars under other detection settings."""
    changes = {f"detection.{name}": value for name, value in rules.items()}
    return replace(field, settings=field.settings.updated(changes))


def compare(field: Field, probes: int = 3) -> Counter[str]:
    """Search with and without the screen, and count what was found and what was lost.

    Equal regions give equal candidates and members, since nothing else goes into those.
    Then, for some regions in turn, put the threshold just under the peak: a `probe`.
    """
    [(background, truth)] = find_regions([changed(field, screen=False, peak_threshold=7.0)])
    scores = background.score(truth.peak)
    counts = Counter(fields=1, regions=int((scores > 9).sum()))
    counts["lost"] += not _same(find_regions([field])[0][1], truth[scores > 9])
    fast = fast_filter(field.settings.filter)
    screen, prepared = screen_for(fast), fast.prepare([field.cells()])
    assert screen is not None
    low = np.array([background.level(field.settings.detection.region_threshold)])
    for index in np.unique(np.linspace(0, len(truth) - 1, min(probes, len(truth))).astype(int)):
        high = truth.peak[[index]] * (1 - 1e-9)
        found = refine(fast, prepared, screen.boxes(prepared, low, high), low, high)[0]
        counts.update(probes=1, lost=not _same(found, truth[truth.peak > high]))
        boxes = screen.boxes(prepared, low, high * SPARE)
        inside = (boxes.low < truth.high[index]) & (boxes.high > truth.low[index])
        counts[f"probes seen with the level {SPARE - 1:.0%} higher"] += bool(
            inside.all(axis=1).any()
        )
    return counts


def _same(one: Regions, other: Regions) -> bool:
    return len(one) == len(other) and all(
        np.allclose(getattr(one, name), getattr(other, name), rtol=1e-10, atol=0)
        for name in ("first", "peak", "low", "high", "mean", "std")
    )
