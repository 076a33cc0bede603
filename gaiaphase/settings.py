"""Everything that changes a result, as one frozen and validated object."""

import os
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Literal, Self

import pydantic
from pydantic import Field, PositiveFloat, ValidationError, field_validator, model_validator

from gaiaphase.errors import InputError, os_errors
from gaiaphase.limits import SCALES
from gaiaphase.releases import ReleaseName


class Section(pydantic.BaseModel):
    """A group of settings."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Cuts(Section):
    """Which stars are searched."""

    max_pm: float = Field(default=5.0, gt=0, le=1000)
    """Keep |pmra| and |pmdec| below this, in mas/yr. Also the extent of the motion axes."""
    parallax_sigma: float = Field(default=3.0, gt=0)
    """Keep stars whose parallax is below this many times its error."""


class Filter(Section):
    """The wavelet filter. Scale 0 is the finest, as in the paper."""

    bins: int = Field(default=96, ge=8, le=128)
    """Bins along each of the four axes of the cube."""
    wavelets: tuple[str, ...] = Field(default=("bior5.5",), min_length=1, max_length=8)
    """Names of up to eight wavelets of PyWavelets. Their filtered cubes are summed."""
    levels: int = Field(default=4, ge=1, le=7)
    """Levels of the wavelet transform."""
    scales: tuple[int, ...] = (1, 2, 3)
    """The scales whose details are amplified."""
    factor: float = Field(default=100.0, gt=0, le=1e6)
    """What those details are multiplied by."""
    smoothing: float = Field(default=3.0, ge=0, le=32)
    """Standard deviation of the Gaussian, in bins."""
    layout: Literal["4d", "authors"] = "4d"
    """The 4D transform of the paper's text, or the two 2D transforms of the authors' program."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        import pywt

        # The discrete Meyer wavelet is an approximation that does not give its input back.
        usable = set(pywt.wavelist(kind="discrete")) - {"dmey"}
        if unknown := sorted(set(self.wavelets) - usable):
            raise ValueError(f"wavelets: {unknown[0]!r} is not an invertible wavelet of PyWavelets")
        if len(set(self.scales)) < len(self.scales):
            raise ValueError("scales: a scale is listed twice")
        if not all(0 <= scale < self.levels for scale in self.scales):
            raise ValueError(f"scales: must lie between 0 and levels - 1 = {self.levels - 1}")
        return self


class DetectionRules(Section):
    """From the filtered cube to candidates."""

    region_threshold: float = Field(default=5.0, gt=0)
    """Voxels that score at least this are joined into regions."""
    peak_threshold: float = Field(default=9.0, gt=0)
    """Keep a region whose peak, sigma_w, is above this."""
    min_stars: int = Field(default=5, ge=1)
    """The fewest members of a candidate. The likelihood always lists so many likeliest stars."""
    ellipse_scale: float = Field(default=4.0, gt=0)
    """Semi-axes of a region's ellipses, in standard deviations of its voxels."""
    n_intercept: float = 4.0
    """The constant term of n, for a field of N stars; see n_slope."""
    n_slope: float = -0.6
    """Scores are divided by n = n_intercept + n_slope log10 N, held at 1 or more."""
    max_components: int = Field(default=4, ge=1, le=8)
    """The most Gaussians in the mixture of the field's motions."""
    background: Literal["exact", "drawn"] = "exact"
    """Mean and spread of the random field: in closed form, or from one seeded draw."""
    screen: bool = True
    """False evaluates every voxel: the same result, slowly."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.peak_threshold < self.region_threshold:
            raise ValueError("peak_threshold: must not be below region_threshold")
        return self


Detection = DetectionRules
"""Its name in release 0.1.0."""


class Tail(Section):
    """The chance clumps of whole fields with no dwarf, for one set of columns.

    A field has exp((location - ts) / scale) of them above ts, so `scale` is the tail's length.
    """

    stars: tuple[PositiveFloat, ...] = Field(min_length=1)
    """Rising densities, in stars per whole field, at which the other two are given."""
    location: tuple[float, ...]
    scale: tuple[PositiveFloat, ...]
    fields: int = Field(ge=1)
    """How many fields of its scale were searched to find this."""
    releases: dict[str, PositiveFloat] = Field(default_factory=dict)
    """A factor on that rate for the astrometry of each release. It is 1 for any other."""
    far_rate: float = Field(default=1.0, gt=0, le=1)
    far_stretch: float = Field(default=1.0, ge=1, le=10)
    """Below that rate, the tail is so many times as long. Only files of model 2 have this."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not len(self.stars) == len(self.location) == len(self.scale):
            raise ValueError("stars: must be as long as location and scale")
        if sorted(set(self.stars)) != list(self.stars):
            raise ValueError("stars: must rise")
        return self


class Calibration(Section):
    """What turns ts into p_field, as `gaiaphase false-alarms` writes it."""

    model: Literal[1, 2, 3]
    """The version of the likelihood that was calibrated."""
    constants: str | None = None
    """A digest of its constants. Models 1 and 2 record neither this nor the cuts."""
    cuts: Cuts | None = None
    source: str
    tails: dict[str, Tail] = Field(min_length=1)
    """By the columns used: "astrometry", then "+errors", "+g" and "+colour" where they were.

    From model 2, those of wide fields follow with their scale, as in "astrometry+g@8".
    """

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> "Calibration":
        """The calibration in a file."""
        try:
            with os_errors(path):
                return cls.model_validate_json(Path(path).expanduser().read_bytes())
        except ValidationError as error:
            first = error.errors()[0]
            cause = ": ".join([*map(str, first["loc"]), first["msg"]])
            raise InputError(
                f"{path}: is not a calibration from gaiaphase false-alarms: {cause}"
            ) from None


OptionalColumn = Literal[
    "pmra_error",
    "pmdec_error",
    "pmra_pmdec_corr",
    "phot_g_mean_mag",
    "bp_rp",
    "phot_bp_rp_excess_factor",
    "ruwe",
    "astrometric_excess_noise",
    "ebv",
    "in_qso_candidates",
    "in_galaxy_candidates",
]


class Likelihood(Section):
    """The star-by-star fit."""

    max_p_field: float = Field(default=0.1, gt=0, le=1)
    """Keep candidates whose p_field is at most this."""
    min_probability: float = Field(default=0.2, ge=0.01, lt=1)
    """List a star as a member from this probability."""
    ignore: tuple[OptionalColumn, ...] = ()
    """Columns to leave out of the fit although the input has them."""
    calibration: Calibration | None = None
    """In place of the built-in one. Give a file's path; its content becomes the setting."""
    scales: tuple[int, ...] = SCALES
    """The widths of the fields to search, in degrees."""

    @field_validator("scales")
    @classmethod
    def _ladder(cls, scales: tuple[int, ...]) -> tuple[int, ...]:
        if SCALES[0] not in scales or not set(scales) <= set(SCALES):
            raise ValueError(f"widths: must be among {list(SCALES)}, and include {SCALES[0]}")
        return tuple(sorted(set(scales)))

    @field_validator("calibration", mode="before")
    @classmethod
    def _read(cls, value: object) -> object:
        try:
            return Calibration.read(value) if isinstance(value, str | os.PathLike) else value
        except InputError as error:
            raise ValueError(f"path: {error}") from None


class Settings(Section):
    """The settings of a search. Cuts, filter and detection are as in Darragh-Ford et al. 2021."""

    method: Literal["likelihood", "paper"] = "likelihood"
    """The star-by-star likelihood, or the wavelet search of the paper."""
    release: ReleaseName | None = None
    """The Gaia release of the input, where known."""
    columns: dict[str, str] = Field(default_factory=dict)
    """Standard column name to the input's own name, for names that are not recognised."""
    cuts: Cuts = Cuts()
    filter: Filter = Filter()
    detection: DetectionRules = DetectionRules()
    likelihood: Likelihood = Likelihood()

    @property
    def scales(self) -> tuple[int, ...]:
        """The widths of the fields that the method searches, in degrees."""
        return self.likelihood.scales if self.method == "likelihood" else SCALES[:1]

    @classmethod
    def load(cls, source: "SettingsLike" = None) -> "Settings":
        """Settings from a TOML file, a nested mapping, other settings, or None for the defaults."""
        if source is None or isinstance(source, Settings):
            return source or cls()
        if isinstance(source, Mapping):
            return _validate(source, "settings")
        with os_errors(source):
            text = Path(source).read_bytes()
        try:
            utf16 = text[:2] in (b"\xff\xfe", b"\xfe\xff")
            values = tomllib.loads(text.decode("utf-16" if utf16 else "utf-8-sig"))
        except ValueError as error:
            raise InputError(f"{source}: is not valid TOML: {error}") from error
        return _validate(values, str(source))

    def updated(self, changes: Mapping[str, object]) -> "Settings":
        """A copy with `changes` applied, for example ``{"filter.bins": 64}``."""
        values = self.model_dump()
        for name, value in changes.items():
            section, _, key = name.rpartition(".")
            target = values.get(section) if section else values
            if not isinstance(target, dict):
                raise InputError(f"settings: {name}: no such setting")
            target[key] = value
        return _validate(values, "settings")

    def choosing(self, **choices: str | None) -> "Settings":
        """A copy with those of the choices that were made, such as `method` or `release`."""
        return self.updated({name: value for name, value in choices.items() if value})


SettingsLike = Settings | Mapping[str, object] | str | os.PathLike[str] | None


def differences(old: object, new: object, name: str = "") -> Iterator[str]:
    """Describe each value that differs between two nested mappings, by its dotted name."""
    if isinstance(old, Mapping) and isinstance(new, Mapping):
        for key in sorted({*old, *new}):
            yield from differences(old.get(key), new.get(key), f"{name}.{key}" if name else key)
    elif old != new:
        yield f"{name} was {old!r} and is now {new!r}"


def _validate(values: Mapping[str, object], origin: str) -> Settings:
    try:
        return Settings.model_validate(dict(values))
    except ValidationError as error:
        first = error.errors()[0]
        name = ".".join(str(part) for part in first["loc"])
        if first["type"] == "value_error":
            problem = f"{name}.{first['ctx']['error']}"
        elif first["type"] == "extra_forbidden":
            problem = f"{name}: no such setting"
        else:
            problem = f"{name}: {first['msg'].lower()}, not {first['input']!r}"
        raise InputError(f"{origin}: {problem}") from None
