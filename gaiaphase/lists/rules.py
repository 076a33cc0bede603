"""The cuts and their thresholds."""

from collections.abc import Mapping
from typing import Literal, TypeAlias, get_args

from pydantic import Field, ValidationError

from gaiaphase.errors import InputError
from gaiaphase.limits import MAX_N_FALSE, MIN_LATITUDE, MIN_SIGMA_P, SMALL_RUN_P_FIELD
from gaiaphase.releases import gaia_release
from gaiaphase.settings import Section

Cut = Literal[
    "dwarf",
    "globular",
    "open_cluster",
    "galaxy",
    "des",
    "latitude",
    "significance",
    "sagittarius",
    "south",
]
CUTS: tuple[Cut, ...] = get_args(Cut)
"""In the order in which Darragh-Ford et al. 2021 apply them."""
KNOWN = CUTS[:4]
"""The cuts that remove catalogued objects."""


class Rules(Section):
    """What a candidate must pass to be clean. Angles are in degrees and motions in mas/yr."""

    skip: tuple[Cut | Literal["published", "dust"], ...] = ()
    """Cuts and annotations to leave out."""
    known_radius: float = Field(default=0.1, ge=0, le=10)
    """The least radius of a known object."""
    known_scale: float = Field(default=1.0, ge=0, le=10)
    """Multiplies the radii that grow with the objects."""
    min_latitude: float = Field(default=MIN_LATITUDE, ge=0, le=90)
    min_dec: float = Field(default=-60.0, ge=-90, le=90)
    sigma_w: float | None = None
    """By default that of the run's release."""
    sigma_p: float = MIN_SIGMA_P
    n_false: float = Field(default=MAX_N_FALSE, gt=0)
    p_field: float = Field(default=SMALL_RUN_P_FIELD, gt=0, le=1)
    """Matters in runs of under 100 fields, where `n_false` alone would pass mere noise."""
    stream_width: float = Field(default=10.0, gt=0, le=90)
    stream_pm: float = Field(default=1.5, gt=0)
    confirm_radius: float = Field(default=1.0, gt=0, le=10)
    confirm_pm: float | None = Field(default=None, gt=0)

    @classmethod
    def load(cls, source: "RulesLike") -> "Rules":
        """Rules from a mapping, other rules, or None for the defaults."""
        try:
            return cls.model_validate({} if source is None else source)
        except ValidationError as error:
            first = error.errors()[0]
            name = first["loc"][0] if first["loc"] else "rules"
            if first["type"] == "extra_forbidden":
                problem = f"no such rule; the rules are {', '.join(cls.model_fields)}"
            elif name == "skip":
                problem = f"expected some of {', '.join(CUTS)}, published, dust"
            else:
                problem = first["msg"].lower()
            raise InputError(f"{name} {first['input']!r}: {problem}") from None

    def least_sigma_w(self, release: str | None) -> float:
        """The threshold for a run on this release."""
        return gaia_release(release).min_sigma_w if self.sigma_w is None else self.sigma_w


RulesLike: TypeAlias = Rules | Mapping[str, object] | None
