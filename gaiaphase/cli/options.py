"""Options that several commands share, and how a command takes them."""

import inspect
import tomllib
from collections.abc import Callable, Iterator, Mapping
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, Literal, TypeAlias

import typer

from gaiaphase.errors import InputError
from gaiaphase.settings import MAX_P_FIELD, MIN_SIGMA_P, RELEASES, Settings

Shared: TypeAlias = Any
"""The value of a shared option, which a command hands on to its Python function."""


def option(metavar: str, text: str, *flags: str) -> object:
    """An option's annotation. One without a metavar is a switch."""
    return typer.Option(*flags, metavar=metavar or None, help=text)


def argument(metavar: str, text: str) -> object:
    """An argument's annotation."""
    return typer.Argument(metavar=metavar, help=text)


_INPUT = "Table files, or a HATS folder or URL."
InputsArgument = Annotated[list[str], argument("INPUT...", _INPUT)]
BackgroundArgument = Annotated[
    list[str] | None, argument("[INPUT...]", f"{_INPUT} With none, the fields are synthetic.")
]
RunArgument = Annotated[Path, argument("RUN", "A run folder.")]
Out = Annotated[Path, option("DIR", "The folder for the results.")]
Texts = list[str] | None

_PAPER = "The cut of the paper's method"
_OPTIONS: dict[str, tuple[object, object, tuple[str, ...]]] = {
    "ra": (float | None, None, ("DEG", "Right ascension (ICRS).")),
    "dec": (float | None, None, ("DEG", "Declination (ICRS).")),
    "target": (str | None, None, ("NAME", "An object's name, in place of --ra and --dec.")),
    "radius": (float | None, None, ("DEG", "The radius of a cone round that position.")),
    "min_latitude": (float, 0.0, ("DEG", "Leave out what lies at |b| below this.")),
    "release": (str | None, None, ("|".join(RELEASES), "The Gaia release.")),
    "method": (
        Literal["likelihood", "paper"] | None,
        None,
        ("", "How candidates are found; likelihood unless the settings say otherwise."),
    ),
    "backend": (
        Literal["auto", "cpu", "gpu"],
        "auto",
        ("", "Where the filter runs; with auto each worker uses a GPU if it has one."),
    ),
    "workers": (int | None, None, ("N", "Local Dask workers; 0 runs without a cluster.")),
    "scheduler": (str | None, None, ("ADDRESS", "Address or scheduler file of a running cluster.")),
    "config": (Path | None, None, ("FILE", "Settings, as TOML.")),
    "changes": (Texts, None, ("NAME=VALUE", "Change one setting: --set cuts.max_pm=4.", "--set")),
    "columns": (Texts, None, ("NAME=YOURS", "Map a column: --column pmra=mu_alpha.", "--column")),
    "reference": (Path | None, None, ("DIR", "A folder of downloaded reference files.")),
    "seed": (int, 0, ("N", "The same seed gives the same result.")),
    "mocks": (int, 6000, ("N", "How many; more extends a finished run.")),
    "fields": (int, 28, ("N", "The most fields to use.")),
    "ranges": (Texts, None, ("NAME=LOW:HIGH", "Of the mocks: --range distance=30:120.", "--range")),
    "isochrone": (Path | None, None, ("FILE", "A PARSEC file, for the mocks' stars.")),
    "min_sigma_w": (float | None, None, ("X", f"{_PAPER}; by default that of the release.")),
    "min_sigma_p": (float, MIN_SIGMA_P, ("X", f"{_PAPER}.")),
    "max_p_field": (float, MAX_P_FIELD, ("P", "The likelihood's cut: one false alarm a sky.")),
}
"""By the name of the Python argument: its type, its default, and the arguments of `option`."""

CONE = ("ra", "dec", "radius")
CLUSTER = ("workers", "scheduler")
SETTINGS = ("config", "changes", "columns")
"""These reach the command as one argument, `settings`."""
SIGNIFICANCE = ("min_sigma_w", "min_sigma_p", "max_p_field")

Command = Callable[..., None]


def takes(*names: str, **defaults: object) -> Callable[[Command], Command]:
    """Give a command shared options as its keyword arguments; some with defaults of its own."""
    rows = {name: _OPTIONS[name] for name in (*names, *defaults)}
    return with_options(
        {n: (kind, defaults.get(n, usual), text) for n, (kind, usual, text) in rows.items()}
    )


def with_options(
    rows: Mapping[str, tuple[object, object, tuple[str, ...]]],
) -> Callable[[Command], Command]:
    """The same for any options in the form of the shared ones."""
    added = [
        inspect.Parameter(
            name,
            inspect.Parameter.KEYWORD_ONLY,
            default=default,
            annotation=Annotated[kind, option(*text)],
        )
        for name, (kind, default, text) in rows.items()
    ]

    def decorate(function: Command) -> Command:
        @wraps(function)
        def command(*arguments: object, **given: Any) -> None:
            given = {each.name: each.default for each in added} | given
            if "config" in rows:
                given["settings"] = load_settings(*(given.pop(name, None) for name in SETTINGS))
            if "ranges" in rows:
                given["ranges"] = dict(pairs("--range", given["ranges"], "LOW:HIGH", _span))
            if "release" in rows:
                given["release"] = given["release"] and given["release"].lower()
            function(*arguments, **given)

        own = [
            p for p in inspect.signature(function).parameters.values() if p.kind != p.VAR_KEYWORD
        ]
        command.__signature__ = inspect.Signature([*own, *added])  # type: ignore[attr-defined]
        command.__annotations__ = {each.name: each.annotation for each in (*own, *added)}
        return command

    return decorate


def load_settings(config: Path | None, changes: Texts = None, columns: Texts = None) -> Settings:
    """The settings of `--config`, overridden by `--set` and `--column`."""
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
