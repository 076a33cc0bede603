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
    """How far its stars extend on the sky, in degrees."""


def _cloud(name: str, ra: float, dec: float, kpc: float, *motion: float) -> Cloud:
    axes = sky_axes(ra, dec)
    velocity = np.multiply(motion, [KM_S * kpc] * 2 + [1]) @ axes
    return Cloud(name, kpc * axes[2], velocity, REACH[name])


BRIDGE = "Magellanic Bridge"
REACH = {"LMC": 23.0, "SMC": 12.0, BRIDGE: 6.0}
"""Tuned on the clusters and satellites of the Clouds: how far each body extends, in degrees. The
Bridge is three such bodies on the line between the Clouds."""
LMC = _cloud("LMC", 78.76, -69.19, 49.59, 1.91, 0.229, 262.2)
SMC = _cloud("SMC", 16.25, -72.42, 62.81, 0.83, -1.21, 145.6)
"""Cited: place, distance, motion and radial velocity from the Local Volume Database."""
_BRIDGE = [
    Cloud(
        BRIDGE,
        LMC.place + share * (SMC.place - LMC.place),
        LMC.velocity + share * (SMC.velocity - LMC.velocity),
        REACH[BRIDGE],
    )
    for share in (0.45, 0.6, 0.75)
]
CLOUDS = (LMC, SMC, *_BRIDGE)
SPREAD = 0.55
"""Derived: 130 km/s at 50 kpc in mas/yr, which covers the LMC's rotation and its dispersion."""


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
        offset = seen.motion_offset(Points(ra, dec, *motion), SPREAD)
        apart = separation(ra, dec, *angles(cloud.place / kpc)) / cloud.reach
        member = (apart < 1) & (offset < 1) & seen.at_distance(kpc)
        costs.append(np.where(member, np.hypot(apart, offset), np.inf))
    chosen = zip(np.argmin(costs, axis=0), np.min(costs, axis=0), strict=True)
    return [CLOUDS[index].name if cost < np.inf else None for index, cost in chosen]
