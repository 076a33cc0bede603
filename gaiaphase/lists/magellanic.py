"""Which candidates lie and move with the Magellanic Clouds, their outskirts or the Bridge."""

from typing import NamedTuple

import numpy as np

from gaiaphase.arrays import Floats
from gaiaphase.lists.observed import Observed
from gaiaphase.sky.crossmatch import Points
from gaiaphase.sky.frames import sky_axes
from gaiaphase.sky.projection import angles, separation
from gaiaphase.stellar.motion import KM_S


class Cloud(NamedTuple):
    """A body of stars with one velocity: its place in kpc and velocity in km/s, in ICRS axes."""

    name: str
    place: Floats
    velocity: Floats
    reach: float
    """In degrees."""


def _cloud(name: str, reach: float, ra: float, dec: float, kpc: float, *motion: float) -> Cloud:
    axes = sky_axes(ra, dec)
    return Cloud(name, kpc * axes[2], np.multiply(motion, [KM_S * kpc] * 2 + [1]) @ axes, reach)


LMC = _cloud("LMC", 23.0, 78.76, -69.19, 49.59, 1.91, 0.229, 262.2)
SMC = _cloud("SMC", 12.0, 16.25, -72.42, 62.81, 0.83, -1.21, 145.6)
"""Cited: place, distance, motion and radial velocity from the Local Volume Database. The reach is
tuned."""
_BRIDGE = [
    Cloud(
        "Magellanic Bridge",
        LMC.place + share * (SMC.place - LMC.place),
        LMC.velocity + share * (SMC.velocity - LMC.velocity),
        6.0,
    )
    for share in (0.45, 0.6, 0.75)
]
CLOUDS = (LMC, SMC, *_BRIDGE)
MOTION = 0.55
"""Derived: mas/yr of 130 km/s at 50 kpc, which holds the LMC's rotation and its stars' scatter."""
DISTANCE = 0.35
"""Tuned: the tolerance in ln(distance), for the tilt of the disc and for metal-rich giants."""


def cloud_of(seen: Observed) -> list[str | None]:
    """The Cloud, or the Bridge, that each candidate belongs to.

    A body of velocity v at distance d has the motion μ = (v·east, v·north) / (4.74 d) at each
    place. Over 20° that changes by 1 mas/yr, since the Clouds recede.
    """
    ra, dec = seen.points.ra, seen.points.dec
    axes, costs = sky_axes(ra, dec)[:2], []
    for cloud in CLOUDS:
        kpc = float(np.linalg.norm(cloud.place))
        motion = np.einsum("j,ijn->in", cloud.velocity, axes) / (KM_S * kpc)
        offset = seen.motion_offset(Points(ra, dec, *motion), MOTION)
        apart = separation(ra, dec, *angles(cloud.place / kpc)) / cloud.reach
        member = (apart < 1) & (offset < 1) & seen.at_distance(kpc, DISTANCE)
        costs.append(np.where(member, np.hypot(apart, offset), np.inf))
    chosen = zip(np.argmin(costs, axis=0), np.min(costs, axis=0), strict=True)
    return [CLOUDS[index].name if cost < np.inf else None for index, cost in chosen]
