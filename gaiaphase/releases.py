"""The Gaia releases. To add one, add a row to `RELEASES`."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Literal, TypeAlias

from gaiaphase.errors import InputError


@dataclass(frozen=True)
class Release:
    """All that differs between Gaia releases. docs/reference/mock-models.md has the sources."""

    astrometry: str
    """The release whose astrometry and source ids it has, and whose `vari_rrlyrae` serves."""
    epoch: float
    """Cited: its `ref_epoch`."""
    min_sigma_w: float
    """Cited: the threshold of Darragh-Ford et al. 2021 on this astrometry."""
    parallax_scale: float
    """Tuned on real cones: parallax errors over those of DR3, before the floor."""
    parallax_floor: float
    """Tuned on real cones: added in quadrature, in mas."""
    pm_ratios: tuple[float, float]
    """Cited (PyGaia) for DR3, tuned for DR2: errors of pmra and pmdec over that of parallax."""
    pm_systematic: float
    """Cited (Lindegren et al. 2018, 2021): the error shared by neighbouring stars, in mas/yr."""
    roll_off: tuple[float, float]
    """Tuned on real cones: the G at which half of the stars have astrometry, and its width."""
    passbands: str
    """The release whose extinction law and whose rule for blended photometry hold in its bands."""
    lacks: tuple[str, ...] = ()
    """Star columns that the archive does not have."""
    derived: tuple[str, ...] = ()
    """Star columns that are derived from others where a table lacks them."""
    joined: tuple[str, ...] = ()
    """Star columns that the archive keeps in a table of their own, under the same name."""
    hats_copy: str = ""
    """The address of a public copy as a HATS catalogue, if one is known."""
    caution: str = ""
    """How far the likelihood's chances of a false alarm are in doubt for it, if they are."""


_DR3 = Release("dr3", 2016.0, 10.0, 1.0, 0.0, (1.03, 0.89), 0.026, (20.83, 0.065), "edr3")
_FLAGS = ("in_qso_candidates", "in_galaxy_candidates")
_DR4_CAUTION = (
    "p_field has not been checked on real DR4. It is calibrated on synthetic stars, so chance "
    "clumps may be more common than it says, and the same holds for n_false and p_target."
)
_STSCI = "https://stpubdata.s3.amazonaws.com/gaia/gaia_dr3/public/hats/gaia"
RELEASES = {
    "dr2": Release(
        "dr2",
        2015.5,
        9.0,
        1.25,
        0.035,
        (1.7, 1.6),
        0.066,
        (20.8, 0.12),
        "dr2",
        _FLAGS,
        joined=("ruwe",),
    ),
    "edr3": replace(_DR3, lacks=_FLAGS),
    "dr3": replace(_DR3, hats_copy=_STSCI),
    # The errors are PyGaia's forecast. The threshold, systematic error and depth are taken to be
    # those of DR3, and the columns to be those of ESA's draft data model.
    "dr4": replace(
        _DR3,
        astrometry="dr4",
        epoch=2017.5,
        parallax_scale=0.749,
        pm_ratios=(0.58, 0.50),
        derived=("phot_bp_rp_excess_factor", *_FLAGS),
        caution=_DR4_CAUTION,
    ),
}
"""By name. The archive's schema is `gaia` followed by that name."""
DEFAULT_RELEASE = "dr3"
"""What is fetched and simulated unless another is asked for, and what unstated stars are."""
if TYPE_CHECKING:
    ReleaseName: TypeAlias = str
else:
    ReleaseName = Literal[tuple(RELEASES)]


def gaia_release(name: str | None) -> Release:
    """The release of this name, or the default one for None."""
    if name is not None and name not in RELEASES:
        raise InputError(f"release: must be one of {', '.join(RELEASES)}, not {name!r}")
    return RELEASES[name or DEFAULT_RELEASE]


def caution_of(release: str | None, method: str) -> str:
    """What users of a method must be told of a release, in a run's output and in its report."""
    return gaia_release(release).caution if method == "likelihood" else ""


def same_astrometry(one: str | None, other: str | None) -> bool:
    """Whether two releases share their astrometry, and so their source ids."""
    return gaia_release(one).astrometry == gaia_release(other).astrometry


def latest_alike(names: Collection[str]) -> str | None:
    """The latest of some releases if they all share their astrometry, and otherwise None."""
    alike = len({RELEASES[name].astrometry for name in names}) == 1
    return max(names, key=list(RELEASES).index) if alike else None
