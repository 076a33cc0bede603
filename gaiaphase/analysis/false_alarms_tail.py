"""Fitting a calibration to the highest ts of fields that hold no dwarf."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, minimize

from gaiaphase.arrays import Floats
from gaiaphase.detect.likelihood import constants as c
from gaiaphase.detect.likelihood.p_field import Conditions, constants_digest
from gaiaphase.errors import InputError
from gaiaphase.settings import Calibration, Cuts, Tail

NODES = np.array([100, 1_000, 10_000, 100_000, 1_000_000])
"""Densities, in stars per field, between which the tail changes linearly with the logarithm."""
FEWEST = 20
"""Fields that must reach the fitted part of the tail."""

# What is expected before any field is seen, as standard deviations. They matter only where fields
# are few: of the location between column sets, and between nodes; of the log of the scale.
_BY_COLUMNS, _BY_COLUMNS_AND_NODE, _BY_NODE, _SCALE, _SCALE_BY_NODE = 3.0, 0.5, 3.0, 0.1, 0.08
# The same between widths of field. The halo changes across 20°, which lengthens the tail there.
_BY_SCALE, _BY_SCALE_AND_NODE, _SCALE_BY_WIDTH = 10.0, 1.5, 0.5
_USUAL_SCALE = 2.1  # twice the log of a Bayes factor has a tail with a scale of about 2


@dataclass(frozen=True)
class Trial:
    """One field with no dwarf."""

    conditions: Conditions
    ts: float
    """Its highest, or minus infinity if it has no clump."""


def fit_tails(trials: Sequence[Trial], source: str, cuts: Cuts) -> Calibration:
    """Fit the upper part of a Gumbel distribution, by maximum likelihood.

    A field whose highest ts is below `COMPLETE_TS` counts only as having stayed below it.
    """
    ts = np.array([trial.ts for trial in trials])
    high = ts > c.COMPLETE_TS
    if high.sum() < FEWEST:
        raise InputError(
            f"fields: only {high.sum()} of {len(ts):,} gave a ts above {c.COMPLETE_TS:g}, and "
            f"{FEWEST} are needed to fit the tail; ask for more"
        )
    ts = np.maximum(ts, c.COMPLETE_TS)
    log_share = np.log([trial.conditions.share for trial in trials])
    names, first, kind = np.unique(
        [trial.conditions.name for trial in trials], return_index=True, return_inverse=True
    )
    columns, scales = zip(
        *((trials[at].conditions.columns, trials[at].conditions.scale) for at in first), strict=True
    )
    density = np.log([trial.conditions.stars for trial in trials])
    nodes = np.transpose([np.interp(density, np.log(NODES), own) for own in np.eye(len(NODES))])

    # Locations and log scales by column set and node are linear in numbers of unit variance.
    sets, walk = np.eye(len(names)), np.tril(np.ones((len(NODES),) * 2))
    walk -= walk[len(NODES) // 2]
    every_set, every_node = np.ones((len(names), 1)), np.ones((len(NODES), 1))
    common, by_node = np.kron(every_set, every_node), np.kron(every_set, walk)
    by_columns, by_scale = (np.equal.outer(of, np.unique(of)) for of in (columns, scales))
    by_set = [
        _BY_COLUMNS * np.kron(by_columns, every_node),
        _BY_COLUMNS_AND_NODE * np.kron(by_columns, walk),
        _BY_SCALE * np.kron(by_scale[:, 1:], every_node),
        _BY_SCALE_AND_NODE * np.kron(by_scale[:, 1:], walk),
    ]
    to_location = np.hstack([20 * common, _BY_NODE * by_node, *by_set])
    by_width = _SCALE_BY_WIDTH * np.kron(by_scale[:, 1:], every_node)
    to_scale = np.hstack([_SCALE * common, _SCALE_BY_NODE * by_node, by_width])
    design = (sets[kind][:, :, None] * nodes[:, None, :]).reshape(len(ts), -1)
    split = to_location.shape[1]

    def tables(numbers: Floats) -> tuple[Floats, Floats]:
        location = c.COMPLETE_TS + to_location @ numbers[:split]
        return location, np.log(_USUAL_SCALE) + to_scale @ numbers[split:]

    def cost(numbers: Floats) -> tuple[float, Floats]:
        location, log_scale = (design @ table for table in tables(numbers))
        z = (location - ts) * np.exp(-log_scale)
        expected = np.exp(np.minimum(z + log_share, 30))
        slopes = (expected - high) * np.exp(-log_scale), high - (expected - high) * z
        gradient = np.append(slopes[0] @ design @ to_location, slopes[1] @ design @ to_scale)
        total = expected.sum() - (z - log_scale) @ high + numbers @ numbers / 2
        return float(total), gradient + numbers

    # Wide fields are too few to show that their tail is the shorter, so it is at least as long.
    least = np.full(split + to_scale.shape[1], -np.inf)
    least[len(least) - by_width.shape[1] :] = 0
    limits = {"bounds": Bounds(least), "options": {"ftol": 1e-14, "maxiter": 5000}}
    best = minimize(cost, np.zeros(len(least)), jac=True, method="L-BFGS-B", **limits).x
    location, log_scale = (table.reshape(len(names), -1) for table in tables(best))
    tails = {
        str(name): Tail(
            stars=tuple(NODES.tolist()),
            location=tuple(location[number].round(2).tolist()),
            scale=tuple(np.exp(log_scale[number]).round(3).tolist()),
            fields=int((kind == number).sum()),
        )
        for number, name in enumerate(names)
    }
    return Calibration(
        model=c.MODEL, constants=constants_digest(), cuts=cuts, source=source, tails=tails
    )
