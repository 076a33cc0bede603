"""Everything that changes a result, as one frozen and validated object."""

import os
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Literal, Self

import pywt
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from gaiaphase.errors import InputError


class _Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Cuts(_Section):
    """Which stars are searched."""

    max_pm: float = Field(default=5.0, gt=0, le=1000)
    """Keep |pmra| and |pmdec| below this, in mas/yr. Also the extent of the motion axes."""
    parallax_sigma: float = Field(default=3.0, gt=0)
    """Keep stars whose parallax is below this many times its error."""


class Filter(_Section):
    """The wavelet filter. Scale 0 is the finest, as in the paper."""

    bins: int = Field(default=96, ge=8, le=128)
    wavelets: tuple[str, ...] = Field(default=("bior5.5",), min_length=1, max_length=8)
    levels: int = Field(default=4, ge=1, le=7)
    scales: tuple[int, ...] = (1, 2, 3)
    factor: float = Field(default=100.0, gt=0, le=1e6)
    smoothing: float = Field(default=3.0, ge=0, le=32)
    """Standard deviation of the Gaussian, in bins."""
    layout: Literal["4d", "authors"] = "4d"

    @model_validator(mode="after")
    def _check(self) -> Self:
        # The discrete Meyer wavelet is an approximation that does not give its input back.
        usable = set(pywt.wavelist(kind="discrete")) - {"dmey"}
        if unknown := sorted(set(self.wavelets) - usable):
            raise ValueError(f"wavelets: {unknown[0]!r} is not an invertible wavelet of PyWavelets")
        if len(set(self.scales)) < len(self.scales):
            raise ValueError("scales: a scale is listed twice")
        if not all(0 <= scale < self.levels for scale in self.scales):
            raise ValueError(f"scales: must lie between 0 and levels - 1 = {self.levels - 1}")
        return self


class Detection(_Section):
    """From the filtered cube to candidates."""

    region_threshold: float = Field(default=5.0, gt=0)
    peak_threshold: float = Field(default=9.0, gt=0)
    min_stars: int = Field(default=5, ge=1)
    ellipse_scale: float = Field(default=4.0, gt=0)
    """Semi-axes of a region's ellipses, in standard deviations of its voxels."""
    n_intercept: float = 4.0
    n_slope: float = -0.6
    """Scores are divided by n = n_intercept + n_slope log10 N, held at 1 or more."""
    max_components: int = Field(default=4, ge=1, le=8)
    background: Literal["exact", "drawn"] = "exact"
    """Mean and spread of the random field: in closed form, or from one seeded draw."""
    screen: bool = True
    """False evaluates every voxel: the same result, slowly."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.peak_threshold < self.region_threshold:
            raise ValueError("peak_threshold: must not be below region_threshold")
        return self


class Settings(_Section):
    """The settings of a search. The defaults are those of Darragh-Ford et al. 2021."""

    method: Literal["likelihood", "paper"] = "paper"
    release: Literal["dr2", "edr3", "dr3"] | None = None
    """The Gaia release of the input, where known."""
    columns: dict[str, str] = Field(default_factory=dict)
    """Standard column name to the input's own name, for names that are not recognised."""
    cuts: Cuts = Cuts()
    filter: Filter = Filter()
    detection: Detection = Detection()

    @classmethod
    def load(cls, source: "SettingsLike" = None) -> "Settings":
        """Settings from a TOML file, a nested mapping, other settings, or None for the defaults."""
        if source is None or isinstance(source, Settings):
            return source or cls()
        if isinstance(source, Mapping):
            return _validate(source, "settings")
        try:
            text = Path(source).read_bytes()
            utf16 = text[:2] in (b"\xff\xfe", b"\xfe\xff")
            values = tomllib.loads(text.decode("utf-16" if utf16 else "utf-8-sig"))
        except OSError as error:
            raise InputError(f"{source}: cannot be read: {error.strerror}") from error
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
