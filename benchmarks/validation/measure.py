"""`measure` on mocks that differ from its model: are its errors honest, and what does it gain?

python -m benchmarks.validation.measure [intervals search priors limits power speed] [COUNT]
"""

import sys
import time
from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np

from benchmarks.speed.field import measure_y
from benchmarks.validation.measure_mocks import Mock, draw_target
from gaiaphase.arrays import Floats
from gaiaphase.cli.console import print_table
from gaiaphase.detect.detection import Detection
from gaiaphase.detect.methods import search_fields
from gaiaphase.measurement.outcome import DETECTED, FLAGS, PARAMETERS
from gaiaphase.sky.projection import separation

FIRST_SEED = 3_000_000
"""Lower seeds served for tuning."""
BINS = (0.01, 0.2, 0.4, 0.6, 0.8, 0.95, 1.0001)


def truths(mock: Mock) -> dict[str, float]:
    return vars(mock.truth) | {
        "r_half": 60 * mock.truth.angular_size,
        "n_members": mock.case.members,
    }


def intervals(count: int = 300) -> None:
    """The truth's rank among the samples, for detected mocks. Half have priors from imaging."""
    ranks, stars, drawn, flags = defaultdict(list), list[Floats](), 0, Counter[str]()
    while len(stars) < count:
        mock, rng = draw_target(FIRST_SEED + drawn), np.random.default_rng(drawn)
        result = mock.measured(mock.imaging if drawn // 2 % 2 else mock.place, posterior=True)
        drawn += 1
        if result.status != DETECTED or result.stars is None:
            continue
        for name, values in result.samples.items():
            truth = truths(mock)[name]
            if name == "position_angle":
                truth = (middle := result.figures[name]) + (truth - middle + 90) % 180 - 90
            # A count can equal the truth, and such ties are broken at random.
            ranks[name].append(np.mean(values < truth) + rng.random() * np.mean(values == truth))
        true = mock.is_member(result.stars.rows[result.members])
        stars.append(np.array([result.probability, true]))
        flags.update(name for name in FLAGS if result.figures.get(name))
    print(f"{count} detected of {drawn}; flags: {dict(flags)}")
    rows = []
    for name in PARAMETERS:
        apart = np.abs(np.array(ranks[name]) - 0.5)
        shares = (f"{np.mean(apart < level / 2):.1%}" for level in (0.6827, 0.95))
        rows.append([name, str(len(apart)), *shares, f"{np.mean(ranks[name]):.2f}"])
    print_table(["parameter", "mocks", "in 68%", "in 95%", "mean rank"], rows, left=("parameter",))
    reliability(np.hstack(stars))


def reliability(stars: Floats) -> None:
    """Print, for rows of probabilities and truths, the share of true members in each bin."""
    probability, true = stars
    rows = []
    for number in range(1, len(BINS)):
        if (part := np.digitize(probability, BINS) == number).any():
            means = (f"{values[part].mean():.3f}" for values in (probability, true))
            rows.append([str(part.sum()), *means])
    print_table(["stars", "mean probability", "true members"], rows)


def blind(mock: Mock) -> tuple[Detection, Floats] | None:
    """The search's detection of a mock, and which of its stars are true members."""
    field, truth = mock.cut_out(mock.truth.ra, mock.truth.dec, 2), mock.truth
    for found in search_fields([field])[0]:
        got = found.figures
        near = separation(got["ra"], got["dec"], truth.ra, truth.dec) < 0.05 + truth.angular_size
        if near and np.hypot(got["pmra"] - truth.pmra, got["pmdec"] - truth.pmdec) < 1:
            return found, mock.is_member(field.rows[found.members]).astype(np.float64)
    return None


def search(count: int = 600) -> None:
    """The same checks for the figures and members of the search's quick fit."""
    pulls, stars = defaultdict(list), []
    for mock in map(draw_target, range(FIRST_SEED, FIRST_SEED + count)):
        if (outcome := blind(mock)) and outcome[0].figures["p_field"] < 0.01:
            found, true = outcome
            for name in ("pmra", "pmdec", "distance", "m_v", "ellipticity", "position_angle"):
                off = found.figures[name] - truths(mock)[name]
                off = (off + 90) % 180 - 90 if name == "position_angle" else off
                pulls[name].append(off / found.figures[f"{name}_error"])
            stars.append(np.array([found.probability, true]))
    rows = [
        [name, *(f"{np.mean(np.abs(each) < n):.0%}" for n in (1, 2)), f"{np.nanmedian(each):.2f}"]
        for name, each in pulls.items()
    ]
    print_table([f"{len(stars)} mocks", "in 1 error", "in 2", "median pull"], rows)
    reliability(np.hstack(stars))


def priors(count: int = 100) -> None:
    """What the quick fit makes of priors from imaging, as they are and with one of them wrong."""
    changes = [
        ("distance", 1.0),
        ("distance", 0.4),
        ("distance", 2.5),
        ("r_half", 0.1),
        ("r_half", 10),
    ]
    counts = defaultdict[tuple[str, float], Counter[str]](Counter)
    for mock in map(draw_target, range(FIRST_SEED, FIRST_SEED + count)):
        for name, factor in changes:
            wrong = {key: factor * getattr(mock.imaging, key) for key in (name, f"{name}_error")}
            result = mock.measured(replace(mock.imaging, **wrong), posterior=False)
            got = defaultdict(lambda: np.nan, result.figures)
            pull = (got[name] - truths(mock)[name]) / got[f"{name}_error"]
            counts[name, factor].update({
                "detected": result.status == DETECTED,
                "flagged": bool(result.figures.get("flag_tension")),
                "named": f"given {name}," in result.message,
                "truth in 3 errors": bool(abs(pull) < 3),
            })  # fmt: skip
    rows = [
        [f"{name} × {by:g}", *(f"{n:d}" for n in map(int, own.values()))]
        for (name, by), own in counts.items()
    ]
    print_table([f"{count} mocks", *counts[changes[0]]], rows)


def limits(count: int = 300) -> None:
    """How often a mock is detected, or else lies within its limit on M_V. That should be 95%."""
    held, detected = [], 0
    for seed in range(FIRST_SEED, FIRST_SEED + count):
        mock = draw_target(seed, (2, 12))
        result = mock.measured(mock.imaging, posterior=False)
        detected += result.status == DETECTED
        if "m_v_limit" in result.figures:
            held.append(mock.truth.m_v > result.figures["m_v_limit"])
    wrong = len(held) - sum(held)
    print(f"{detected} detected, {len(held)} with a limit, of which {wrong} are brighter than it")


def power(count: int = 60) -> None:
    """The share of mocks of exactly so many stars that pass at 1%, and where it is half."""
    sizes, shares = (1, 2, 3, 4, 6, 8, 11), []
    for stars in sizes:
        passed = []
        for seed in range(FIRST_SEED, FIRST_SEED + count):
            mock = draw_target(seed, (stars, stars), exactly=stars)
            results = (mock.measured(each, posterior=False) for each in (mock.imaging, mock.place))
            found = blind(mock)
            passed.append([each.status == DETECTED for each in results])
            passed[-1].append(found is not None and found[0].figures["p_field"] < 0.01)
        shares.append(np.mean(passed, axis=0))
    rows = [[str(n), *(f"{s:.0%}" for s in row)] for n, row in zip(sizes, shares, strict=True)]
    halves = (np.interp(0.5, np.maximum.accumulate(own), sizes) for own in np.transpose(shares))
    rows.append(["half at", *(f"{half:.1f}" for half in halves)])
    print_table(["stars", "with imaging", "place alone", "blind search"], rows)


def speed(count: int = 12) -> None:
    """Mean CPU time of mocks of about 10 stars, among 2,500. The kernels are compiled already."""
    mocks, y = [draw_target(FIRST_SEED + n, (8, 14)) for n in range(count)], measure_y()
    mocks[0].measured(mocks[0].place, posterior=True, level=1)
    rows = []
    for name, posterior in (("p_target alone", False), ("with its posterior", True)):
        rows.append([name])
        for given in ("imaging", "place"):
            start = time.process_time()
            for mock in mocks:
                mock.measured(getattr(mock, given), posterior=posterior, level=posterior or 0.01)
            seconds = (time.process_time() - start) / count
            rows[-1].append(f"{seconds:.2f} s = {seconds / y:.3f} Y")
    print_table([f"Y = {y:.1f} s", "with imaging", "place alone"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (intervals, search, priors, limits, power, speed)}
    counts = [int(word) for word in sys.argv[1:] if word.isdigit()]
    for name in [word for word in sys.argv[1:] if not word.isdigit()] or parts:
        parts[name](*counts)
