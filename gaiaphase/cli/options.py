"""Options that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from gaiaphase.errors import InputError

if TYPE_CHECKING:
    from gaiaphase.settings import Settings

Ra = Annotated[float | None, typer.Option(metavar="DEG", help="Right ascension (ICRS).")]
Dec = Annotated[float | None, typer.Option(metavar="DEG", help="Declination (ICRS).")]
Target = Annotated[
    str | None, typer.Option(metavar="NAME", help="An object's name, in place of --ra and --dec.")
]
Workers = Annotated[
    int | None,
    typer.Option(metavar="N", min=0, help="Local Dask workers; 0 runs without a cluster."),
]
Scheduler = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Address or scheduler file of a running Dask cluster."),
]
Method = Annotated[
    Literal["likelihood", "paper"] | None,
    typer.Option(help="How candidates are found; likelihood unless the settings say otherwise."),
]
Backend = Annotated[
    Literal["auto", "cpu", "gpu"],
    typer.Option(help="Where the filter runs; with auto each worker uses a GPU if it has one."),
]
Reference = Annotated[
    Path | None, typer.Option(metavar="DIR", help="A folder of downloaded reference files.")
]
RunFolder = Annotated[Path, typer.Argument(metavar="RUN", help="A run folder.")]
Config = Annotated[Path | None, typer.Option(metavar="FILE", help="Settings, as TOML.")]
Changes = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Change one setting: --set cuts.max_pm=4."),
]
Columns = Annotated[
    list[str] | None,
    typer.Option("--column", metavar="NAME=YOURS", help="Map a column: --column pmra=mu_alpha."),
]


def load_settings(
    config: Path | None, changes: list[str] | None = None, columns: list[str] | None = None
) -> "Settings":
    """The settings of `--config`, overridden by `--set` and `--column`."""
    from gaiaphase.settings import Settings

    values = {name: _value(text) for name, text in _pairs("--set", changes)}
    values |= {f"columns.{name}": text for name, text in _pairs("--column", columns)}
    return Settings.load(config).updated(values)


def _pairs(flag: str, items: list[str] | None) -> list[tuple[str, str]]:
    parts = [item.partition("=") for item in items or []]
    for name, sign, _ in parts:
        if not sign:
            raise InputError(f"{flag} {name}: expected NAME=VALUE")
    return [(name.strip(), text.strip()) for name, _, text in parts]


def _value(text: str) -> object:
    """A TOML value, or the text itself, so that words need no quotes."""
    import tomllib

    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text
