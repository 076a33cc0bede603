"""The chance that a search recovers a dwarf, as a smooth function fitted to the mocks."""

import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Literal, NamedTuple, NotRequired, Self

import numpy as np
from astropy.table import Table
from astropy.units import Quantity, UnitsError
from numpy.typing import ArrayLike
from pydantic import Field
from typing_extensions import TypedDict

from gaiaphase.analysis.injection import MOCK_UNITS
from gaiaphase.analysis.logistic import Logistic
from gaiaphase.arrays import Bools, Floats
from gaiaphase.errors import InputError, os_errors
from gaiaphase.folders import check_entries, parse_record, stamp, write_record
from gaiaphase.mocks.library import Ranges
from gaiaphase.stellar.extinction import extinction
from gaiaphase.stellar.motion import KM_S
from gaiaphase.stellar.population import (
    SUN_M_V,
    Population,
    distance_modulus,
    luminosity,
    old_population,
)
from gaiaphase.stellar.survey import survey

Outside = Literal["nan", "nearest"]

ARGUMENTS = {
    name: MOCK_UNITS.get(name, "")
    for name in ("m_v", "r_half", "distance", "density", "dispersion", "ebv")
}
DENSITY_MARGIN = 1.25
"""A field stands for densities up to this factor from its own."""
_RANGES = {"m_v", "r_half", "distance", "density", "dispersion", "n_expected"}
_FORMAT = stamp(2)
"""Version 1 has no `passbands`, and was fitted with the extinction law of DR2."""
_N_VARIABLES = 5
_MODULI = np.linspace(9, 27, 181)
_POINT_SIZE, _COLD_MOTION = 0.02, 0.2  # degrees and mas/yr, below which smaller makes no odds


class _Saved(TypedDict):
    """The content of `selection.json`."""

    ranges: dict[str, Annotated[list[float], Field(min_length=2, max_length=2)]]
    counts: Annotated[list[float], Field(min_length=len(_MODULI), max_length=len(_MODULI))]
    box: list[list[float]]
    powers: list[list[int]]
    coefficients: list[float]
    covariance: list[list[float]]
    passbands: NotRequired[Literal["dr2", "edr3"]]


class Located(NamedTuple):
    """Dwarfs in the variables of the fit."""

    points: Floats
    """(..., 5), held inside the sampled range."""
    inside: Bools
    too_faint: Bools
    """Fainter, or with fewer stars, than any mock."""


@dataclass(frozen=True, eq=False)
class SelectionFunction:
    """Call it for the chance that a dwarf whose bulk motion passes the cuts is recovered.

    Attributes
    ----------
    ranges
        The lowest and highest `m_v`, `r_half`, `distance`, `density`, `dispersion` and
        `n_expected` (the mean number of stars that Gaia lists) for which it holds.
    """

    ranges: Mapping[str, tuple[float, float]]
    counts: Floats
    """Log of the stars that Gaia lists per solar luminosity, by distance modulus."""
    box: Floats
    """(2, 5): the lowest and highest value of each variable of the fit."""
    model: Logistic
    passbands: str = "dr2"
    """Whose extinction law holds."""

    @classmethod
    def fit(
        cls, mocks: Table, ranges: Ranges, release: str | None, population: Population | None = None
    ) -> Self:
        """Fit the `recovered` column of mocks that were drawn from `ranges`."""
        stars, gaia = population or old_population(), survey(release)
        seen = gaia.completeness(stars.m_g + _MODULI[:, None]) @ stars.weight
        counts = np.log10(np.maximum(seen, 1e-12))
        values = [np.asarray(mocks[name], dtype=float) for name in ARGUMENTS]
        variables = _variables(counts, gaia.passbands, *values)
        box = np.array([variables.min(axis=0), variables.max(axis=0)])
        faintest, brightest = SUN_M_V - 2.5 * np.log10(ranges.luminosity)
        limits = {
            "m_v": (brightest, faintest),
            **{name: getattr(ranges, name) for name in ("r_half", "distance", "dispersion")},
            "density": (values[3].min() / DENSITY_MARGIN, values[3].max() * DENSITY_MARGIN),
            "n_expected": ranges.n_observed,
        }
        model = Logistic.fit(_scaled(variables, box), np.asarray(mocks["recovered"], dtype=bool))
        ends = {name: (float(low), float(high)) for name, (low, high) in limits.items()}
        return cls(ends, counts, box, model, gaia.passbands)

    def __call__(
        self,
        m_v: ArrayLike,
        r_half: ArrayLike,
        distance: ArrayLike,
        density: ArrayLike,
        *,
        dispersion: ArrayLike = 5.0,
        ebv: ArrayLike = 0.0,
        outside: Outside = "nan",
        sigmas: float = 0.0,
    ) -> Floats:
        """The chance of recovery. The arguments broadcast, and may be quantities.

        Parameters
        ----------
        m_v, r_half, distance
            Absolute V magnitude, half-light radius in pc, and distance from the Sun in kpc.
        density
            Stars that pass the cuts in a whole field of 4.02 square degrees.
        dispersion, ebv
            The velocity dispersion in km/s, and the reddening in front of the dwarf.
        outside
            Beyond `ranges` the result is NaN. With "nearest" it is that at the edge of the
            sampled range, but 0 for a dwarf that is fainter or has fewer stars than any mock.
        sigmas
            -1 and 1 give the ends of the fit's 68% interval.
        """
        if outside not in ("nan", "nearest"):
            raise InputError(f"outside: expected nan or nearest, not {outside!r}")
        points, inside, too_faint = self.locate(m_v, r_half, distance, density, dispersion, ebv)
        chance = self.model.probability(points.reshape(-1, 5), sigmas).reshape(inside.shape)
        if outside == "nan":
            return np.where(inside, chance, np.nan)[()]
        return np.where(np.isnan(points).any(axis=-1), np.nan, chance * ~too_faint)[()]

    def locate(self, *arguments: ArrayLike) -> Located:
        """Where dwarfs with these `ARGUMENTS`, in their order, lie in the sampled range."""
        plain = [_plain(*pair) for pair in zip(ARGUMENTS, arguments, strict=True)]
        try:
            values = dict(zip(ARGUMENTS, np.broadcast_arrays(*plain), strict=True))
        except ValueError as error:
            raise InputError(f"the arguments' shapes do not broadcast: {error}") from None
        variables = _variables(self.counts, self.passbands, *values.values())
        values["n_expected"] = 10 ** variables[..., 0]
        inside = np.asarray(np.isfinite(variables.sum(axis=-1)))
        for name, (low, high) in self.ranges.items():
            inside &= (values[name] >= low - 1e-6) & (values[name] <= high + 1e-6)
        too_faint = values["n_expected"] < self.ranges["n_expected"][0] - 1e-6
        too_faint |= values["m_v"] > self.ranges["m_v"][1] + 1e-6
        return Located(_scaled(variables, self.box), inside, too_faint)

    def save(self, path: Path) -> None:
        """Write it as JSON."""
        own = asdict(self)
        write_record(path, {**_FORMAT, **own.pop("model"), **own})

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read the `selection.json` of a sensitivity run."""
        names = "counts", "box", "powers", "coefficients", "covariance"
        with os_errors(path):
            text = Path(path).expanduser().read_bytes()
        saved = parse_record(text, path, _FORMAT)
        check_entries(saved, _Saved, path)
        terms, variables = len(saved["coefficients"]), _N_VARIABLES
        shapes = {"box": (2, variables), "powers": (terms, variables), "covariance": (terms, terms)}
        wrong = [n for n, (rows, size) in shapes.items() if [*map(len, saved[n])] != [size] * rows]
        if wrong or saved["ranges"].keys() != _RANGES:
            raise InputError(f"{path} is damaged: {(wrong or ['ranges'])[0]} has the wrong size")
        counts, box, *model = (np.array(saved[name]) for name in names)
        ranges = {name: (low, high) for name, (low, high) in saved["ranges"].items()}
        return cls(ranges, counts, box, Logistic(*model), saved.get("passbands", "dr2"))


def _plain(name: str, value: ArrayLike) -> Floats:
    plain: Floats
    try:
        if getattr(value, "unit", None) is None:
            plain = np.ma.filled(np.ma.asarray(value, dtype=float), np.nan)
        else:
            filled = value.filled(np.nan) if hasattr(value, "filled") else value
            plain = Quantity(filled).to_value(ARGUMENTS[name])
    except (UnitsError, TypeError, ValueError) as error:
        raise InputError(f"{name}: expected numbers in '{ARGUMENTS[name]}': {error}") from None
    plain = np.array(plain, dtype=float)
    if name != "m_v" and (plain <= 0 if name in ("distance", "density") else plain < 0).any():
        raise InputError(f"{name}: must be positive, not {np.nanmin(plain):g}")
    return plain


def _variables(counts: Floats, passbands: str, *values: Floats) -> Floats:
    """What a search sees of a dwarf, in which recovery is far simpler than in its parameters."""
    m_v, r_half, distance, density, dispersion, ebv = values
    modulus = distance_modulus(distance) + extinction(1.0, ebv, passbands)[0]
    size = np.degrees(np.arctan(r_half / (1000 * distance)))
    others = np.hypot(size, _POINT_SIZE), distance, density
    spread = np.hypot(dispersion / (KM_S * distance), _COLD_MOTION)
    stars = np.log10(luminosity(m_v)) + np.interp(modulus, _MODULI, counts)
    return np.stack([stars, *np.log10([*others, spread])], axis=-1)


def _scaled(variables: Floats, box: Floats) -> Floats:
    """From -1 to 1 across the box; 0 for a variable that hardly varies."""
    width = box[1] - box[0]
    factor = np.where(width > 0.1, 2 / np.maximum(width, 0.1), 0)
    return np.asarray((np.clip(variables, *box) - box.mean(axis=0)) * factor)
