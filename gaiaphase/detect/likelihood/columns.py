"""Which of the optional star columns the fit uses."""

from collections.abc import Iterable

from gaiaphase.settings import Settings

_NEEDS: dict[str, tuple[str, ...]] = {
    "pmra_error": ("pmdec_error",),
    "pmdec_error": ("pmra_error",),
    "pmra_pmdec_corr": ("pmra_error", "pmdec_error"),
    "phot_g_mean_mag": (),
    "bp_rp": (),
    "phot_bp_rp_excess_factor": ("bp_rp",),
    "ruwe": (),
    "astrometric_excess_noise": (),
    "ebv": ("bp_rp",),
    "in_qso_candidates": (),
    "in_galaxy_candidates": (),
}
"""Each column that can be used, and those without which it is of no use."""


def used_columns(available: Iterable[str], settings: Settings) -> list[str]:
    """The optional columns that a search with these settings uses, of those that the input has."""
    if settings.method != "likelihood":
        return []
    have = set(available) - set(settings.likelihood.ignore)
    return [name for name, needs in _NEEDS.items() if have.issuperset((name, *needs))]
