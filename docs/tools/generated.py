"""Write the pages of commands and settings from the code: python -m docs.tools.generated"""

import ast
import inspect
import json
import re
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import typer
from pydantic.fields import FieldInfo

from gaiaphase.cli.app import app
from gaiaphase.settings import Section, Settings

REFERENCE = Path(__file__).resolve().parents[1] / "reference"
NOTICE = "<!-- `make docs-pages` writes this page from the code. Change the code, not the page. -->"
BOUNDS = {"gt": "above", "ge": "from", "lt": "below", "le": "up to"}


def _row(*cells: str) -> str:
    # A bar ends a cell even inside a code span, where no escape serves every renderer.
    return "| " + " | ".join(" ".join(cell.split()).replace("|", "&#124;") for cell in cells) + " |"


def _option(parameter: Any, context: typer.Context) -> str:
    usage, _ = parameter.get_help_record(context)
    usage = usage.rpartition(" <")[0] if parameter.param_type_name == "argument" else usage
    name, *choices = re.sub("[<>]", "", usage).split("|")
    usage = f"`{name}`" + "".join(f" / `{each}`" for each in choices)
    default = getattr(parameter.default, "value", parameter.default)
    if parameter.secondary_opts:
        default = (parameter.opts if default else parameter.secondary_opts)[0]
    elif isinstance(default, float):
        default = f"{default:g}"
    shown = "" if default is None or default is False else f"`{default}`"
    meaning = re.sub(r"--[a-z][a-z-]*( [\w.]+=[\w:]+)?", r"`\g<0>`", parameter.help or "")
    return _row(usage, "required" if parameter.required else shown, meaning)


def _commands() -> Iterator[str]:
    yield f"# Commands\n\n{NOTICE}\n"
    yield "`gaiaphase COMMAND --help` prints the same, and `gaiaphase --version` the version."
    yield "`--config` and `--set` take the [settings](settings.md)."
    main: Any = typer.main.get_command(app)
    for name, command in main.commands.items():
        summary = re.sub(r"--[a-z][a-z-]*", r"`\g<0>`", command.help)
        yield f"\n## {name}\n\n{summary}\n"
        yield "| argument or option | default | meaning |\n|---|---|---|"
        ordered = sorted(command.params, key=lambda each: each.param_type_name)
        yield from (_option(each, typer.Context(command)) for each in ordered if not each.hidden)


def _meanings(section: type[Section]) -> dict[str, str]:
    """The docstring that follows each setting."""
    (definition,) = ast.parse(inspect.getsource(section)).body
    assert isinstance(definition, ast.ClassDef)
    return {
        ast.unparse(setting.target): ast.literal_eval(text.value)
        for setting, text in pairwise(definition.body)
        if isinstance(setting, ast.AnnAssign) and isinstance(text, ast.Expr)
    }


def _choices(annotation: object) -> list[str]:
    if get_origin(annotation) is Literal:
        return [f"`{each}`" for each in get_args(annotation)]
    return [choice for part in get_args(annotation) for choice in _choices(part)]


def _allowed(field: FieldInfo) -> str:
    bounds = [
        f"{word} {getattr(each, key):,.10g}"
        for each in field.metadata
        for key, word in BOUNDS.items()
        if hasattr(each, key)
    ]
    return ", ".join(_choices(field.annotation) or bounds)


def _section(values: Section, prefix: str = "") -> Iterator[str]:
    kind, parts = type(values), {}
    meanings = _meanings(kind)
    yield "| setting | default | allowed | meaning |\n|---|---|---|---|"
    for name, field in kind.model_fields.items():
        if isinstance(value := getattr(values, name), Section):
            parts[name] = value
            continue
        default = "none" if value in (None, (), {}) else f"`{json.dumps(value)}`"
        yield _row(f"`{prefix}{name}`", default, _allowed(field), meanings[name])
    for name, part in parts.items():
        yield f"\n## {name}\n\n{inspect.getdoc(part)}\n"
        yield from _section(part, f"{name}.")


def _settings() -> Iterator[str]:
    yield f"# Settings\n\n{NOTICE}\n"
    yield "The settings hold everything that changes a result. Give them as a TOML file with"
    yield "`--config`, in which `cuts.max_pm` is `max_pm` under `[cuts]`, or one by one with"
    yield "`--set`, which wins. In Python, `settings` takes such a file, a nested mapping or a"
    yield "`Settings`.\n"
    yield from _section(Settings())


def pages() -> dict[Path, str]:
    """Each generated page, and what it should hold."""
    made = {"commands.md": _commands(), "settings.md": _settings()}
    return {REFERENCE / name: "\n".join(lines) + "\n" for name, lines in made.items()}


if __name__ == "__main__":
    for path, text in pages().items():
        path.write_text(text, encoding="utf-8")
