"""A user's own term, and stars for it."""

import numpy as np
import pyarrow as pa
from scipy import stats

from gaiaphase.model.terms import Term

HALO, V_SYS, SIGMA_V, ERROR = 120.0, 83.0, 6.0, 2.0


class Velocity(Term):
    columns = ("v_los", "v_los_error")
    parameters = {"v_sys": stats.norm(0, 150), "sigma_v": stats.loguniform(0.5, 30)}  # noqa: RUF012

    def log_ratio(self, stars, v_sys, sigma_v):
        spread, velocity = np.hypot(sigma_v, stars["v_los_error"]), stars["v_los"]
        return ((velocity / HALO) ** 2 - ((velocity - v_sys) / spread) ** 2) / 2 + np.log(
            HALO / spread
        )


def with_velocities(field, members, seed=0, share=1.0):
    """One table, with the members last. Only a `share` of the stars have a velocity."""
    rng = np.random.default_rng(seed)
    own = rng.normal(V_SYS, np.hypot(SIGMA_V, ERROR), len(members))
    velocity = np.append(rng.normal(0, HALO, len(field)), own)
    velocity[rng.random(len(velocity)) > share] = np.nan
    stars = pa.concat_tables([field, members]).append_column("v_los", [velocity])
    return stars.append_column("v_los_error", [np.full(len(stars), ERROR)])
