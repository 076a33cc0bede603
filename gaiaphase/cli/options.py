"""Options that several commands share, and how a command takes them."""

import inspect
import tomllib
from collections.abc import Callable, Iterator
from functools import partial, wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, TypeAlias

import typer

from gaiaphase.errors import InputError
from gaiaphase.limits import MAX_N_FALSE, MAX_P_FIELD, MIN_SIGMA_P, SMALL_RUN_P_FIELD
from gaiaphase.releases import RELEASES

if TYPE_CHECKING:
    from gaiaphase.settings import Settings, SettingsLike

Shared: TypeAlias = Any
"""The value of a shared option, which a command hands on to its Python function."""


def option(metavar: str, text: str, *flags: str) -> object:
    """An option's annotation. One without a metavar is a switch."""
    return typer.Option(*flags, metavar=metavar or None, help=text)


Texts = list[str] | None
_INPUT = "Table files, or a HATS folder or URL."
_BACKGROUND = f"{_INPUT} With none, the fields are synthetic."
InputsArgument = Annotated[list[str], typer.Argument(metavar="INPUT...", help=_INPUT)]
BackgroundArgument = Annotated[Texts, typer.Argument(metavar="INPUT", help=_BACKGROUND)]
RunArgument = Annotated[Path, typer.Argument(metavar="RUN", help="A run folder.")]
Out = Annotated[Path, option("DIR", "The folder for the results.")]

_PAPER = "The cut of the paper's method"
_WIDTH = "Its error, in place of the default width."
_OPTIONS: dict[str, tuple[object, object, tuple[str, ...]]] = {
    "ra": (float | None, None, ("DEG", "Right ascension (ICRS).")),
    "dec": (float | None, None, ("DEG", "Declination (ICRS).")),
    "target": (str | None, None, ("NAME", "An object's name, in place of --ra and --dec.")),
    "radius": (float | None, None, ("DEG", "The radius of a cone round that position.")),
    "min_latitude": (float, 0.0, ("DEG", "Leave out what lies at |b| below this.")),
    "release": (str | None, None, ("|".join(RELEASES), "The Gaia release.")),
    "method": (Literal["likelihood", "paper"] | None, None, ("", "By default the likelihood.")),
    "backend": (Literal["auto", "cpu", "gpu"], "auto", ("", "With auto, every core and any GPUs.")),
    "workers": (int | None, None, ("N", "Local Dask workers; 0 runs without a cluster.")),
    "scheduler": (str | None, None, ("ADDRESS", "Address or scheduler file of a running cluster.")),
    "config": (Path | None, None, ("FILE", "Settings, as TOML.")),
    "changes": (Texts, None, ("NAME=VALUE", "Change one setting: --set cuts.max_pm=4.", "--set")),
    "columns": (Texts, None, ("NAME=YOURS", "Map a column: --column pmra=mu_alpha.", "--column")),
    "terms": (Texts, None, ("FILE.py:NAME", "Add a term of your own; also MODULE:NAME.", "--term")),
    "reference": (Path | None, None, ("DIR", "A folder of downloaded reference files.")),
    "tap_url": (str | None, None, ("URL", "A TAP service to use in place of ESA's.")),
    "timeout": (float, 1800, ("SECONDS", "How long to wait for the archive's next piece.")),
    "user": (
        str | None,
        None,
        ("NAME", "Sign in. The password is in GAIAPHASE_PASSWORD or .netrc, or is asked for."),
    ),
    "seed": (int, 0, ("N", "The same seed gives the same result.")),
    "mocks": (int, 6000, ("N", "How many; more extends a finished run.")),
    "fields": (int, 28, ("N", "The most fields to use.")),
    "ranges": (Texts, None, ("NAME=LOW:HIGH", "Of the mocks: --range distance=30:120.", "--range")),
    "isochrone": (Path | None, None, ("FILE", "A PARSEC file, for the mocks' stars.")),
    "min_sigma_w": (float | None, None, ("X", f"{_PAPER}; by default that of the release.")),
    "min_sigma_p": (float, MIN_SIGMA_P, ("X", f"{_PAPER}.")),
    "max_p_field": (float, MAX_P_FIELD, ("P", "The likelihood's cut: one false alarm a sky.")),
    "known_radius": (float | None, None, ("DEG", "Least radius of a known object; 0.1.")),
    "known_scale": (float | None, None, ("X", "Multiplies the radii of large objects; 1.")),
    "min_dec": (float | None, None, ("DEG", "Keep Dec from this up; -60.")),
    "sigma_w": (float | None, None, ("X", f"{_PAPER}; by default that of the release.")),
    "sigma_p": (float, MIN_SIGMA_P, ("X", f"{_PAPER}.")),
    "n_false": (float, MAX_N_FALSE, ("X", "Likelihood: keep below this.")),
    "p_field": (float, SMALL_RUN_P_FIELD, ("P", "Likelihood: keep below this.")),
    "stream_width": (float | None, None, ("DEG", "Half-width of the Sagittarius track; 10.")),
    "stream_pm": (float | None, None, ("MAS/YR", "Remove motions this near to the stream's; 1.5.")),
    "confirm_radius": (float | None, None, ("DEG", "Radius of the match with RUN2; 1.")),
    "confirm_pm": (float | None, None, ("MAS/YR", "Largest difference in motion from RUN2; any.")),
    "r_half": (float | None, None, ("ARCMIN", "One target's half-light semi-major axis.")),
    "r_half_error": (float | None, None, ("ARCMIN", _WIDTH)),
    "ellipticity": (float | None, None, ("X", "One target's 1 - b/a.")),
    "ellipticity_error": (float | None, None, ("X", _WIDTH)),
    "position_angle": (float | None, None, ("DEG", "One target's angle, east of north.")),
    "position_angle_error": (float | None, None, ("DEG", _WIDTH)),
    "distance": (float | None, None, ("KPC", "One target's distance.")),
    "distance_error": (float | None, None, ("KPC", _WIDTH)),
    "ra_error": (float | None, None, ("DEG", "The error of one target's place, on the sky.")),
    "dec_error": (float | None, None, ("DEG", "The same in declination.")),
}
"""By the name of the Python argument: its type, its default, and the arguments of `option`."""

CONE = ("ra", "dec", "radius")
ARCHIVE = ("tap_url", "timeout", "user")
CLUSTER = ("workers", "scheduler")
SETTINGS = ("config", "changes", "columns")
"""These reach the command as one argument, `settings`."""
SIGNIFICANCE = ("min_sigma_w", "min_sigma_p", "max_p_field")

Command = Callable[..., None]


def takes(*names: str, **defaults: object) -> Callable[[Command], Command]:
    """Give a command these options as its keyword arguments; some with defaults of its own."""
    defaults = {name: _OPTIONS[name][1] for name in names} | defaults
    hints = {name: Annotated[_OPTIONS[name][0], option(*_OPTIONS[name][2])] for name in defaults}
    keyword = partial(inspect.Parameter, kind=inspect.Parameter.KEYWORD_ONLY)
    added = [keyword(name, default=defaults[name], annotation=hints[name]) for name in defaults]

    def decorate(function: Command) -> Command:
        @wraps(function)
        def command(*arguments: object, **chosen: Any) -> None:
            given: dict[str, Any] = defaults | chosen
            if "config" in defaults:
                given["settings"] = load_settings(*(given.pop(name, None) for name in SETTINGS))
            if "ranges" in given:
                given["ranges"] = dict(pairs("--range", given["ranges"], "LOW:HIGH", _span))
            if "terms" in given:
                from gaiaphase.cli.term_option import load_terms

                given["terms"] = load_terms(given["terms"] or [])
            if given.get("release"):
                given["release"] = given["release"].lower()
            function(*arguments, **given)

        *own, _ = inspect.signature(function).parameters.values()
        command.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
        command.__annotations__ = function.__annotations__ | hints
        return command

    return decorate


def load_settings(
    config: "SettingsLike", changes: Texts = None, columns: Texts = None
) -> "Settings":
    """The settings of `--config`, overridden by `--set` and `--column`."""
    from gaiaphase.settings import Settings

    values = dict(pairs("--set", changes, "VALUE", _value))
    values |= {f"columns.{name}": text for name, text in pairs("--column", columns, "VALUE", str)}
    return Settings.load(config).updated(values)


def pairs(
    flag: str, items: Texts, form: str, parse: Callable[[str], Any]
) -> Iterator[tuple[str, Any]]:
    """The names and values of a repeated option."""
    for item in items or []:
        try:
            name, text = map(str.strip, item.split("=", 1))
            yield name, parse(text)
        except ValueError:
            raise InputError(f"{flag} {item}: expected NAME={form}") from None


def _span(text: str) -> tuple[float, float]:
    low, high = map(float, text.split(":"))
    return low, high


def _value(text: str) -> object:
    """A TOML value, or the text itself, so that words need no quotes."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text
