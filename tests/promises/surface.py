"""All that a program can rely on in the installed gaiaphase, as plain data."""

import dataclasses
import enum
import inspect
from importlib import import_module

import typer

import gaiaphase

TAUGHT = {
    "catalog.parsec": "read_population",
    "cli.app": "run run_alone",
    "cli.console": "progress_bar",
    "cli.search": "search",
    "cli.searching": "search",
    "compute.cluster": "FORGETFUL",
    "compute.driver": "Compute",
    "compute.gpus": "UNWATCHED",
    "compute.slurm": "JobKeeper",
    "mocks.background": "draw_field",
    "mocks.dwarf": "Dwarf draw_dwarf expected_stars",
    "mocks.dwarf_tables": "dwarf_table",
    "mocks.host": "Host",
    "mocks.library": "Ranges draw_library",
    "mocks.recovery.selection_function": "SelectionFunction",
    "mocks.sky": "read_truth simulate",
    "pipeline.job": "Job",
    "pipeline.plan": "Area",
    "pipeline.store": "RunStore",
}
"""What the docs and the jobs of any release take from sub-packages, or get back from them."""


def plain(value):
    """A default as JSON keeps it. Of any other object only the type's name counts."""
    value = value.value if isinstance(value, enum.Enum) else value
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if value is inspect.Parameter.empty:
        return "<required>"
    known = value is None or isinstance(value, bool | int | float | str)
    return value if known else f"<{type(value).__name__}>"


def arguments(function):
    """By name: the position, or None if it must be named, and the default."""
    return {
        each.name: [None if each.kind is each.KEYWORD_ONLY else place, plain(each.default)]
        for place, each in enumerate(inspect.signature(function).parameters.values())
    }


def callables(name, thing):
    """A function's arguments; or those of a class and its methods, and its other attributes."""
    if not (inspect.isclass(thing) and issubclass(thing, Exception | gaiaphase.Settings)):
        yield name, arguments(thing)
    if inspect.isclass(thing):
        own = [each for each in thing.__mro__ if each.__module__.startswith("gaiaphase")]
        fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
        yield from ((f"{name}.{field.name}", {}) for field in fields)
        yield from ((f"{name} is {base.__name__}", {}) for base in thing.__mro__[1:-1])
        for key in sorted({key for each in own for key in vars(each)}):
            if key == "__call__" or not key.startswith(("_", "model_")):
                member = getattr(thing, key)
                is_method = inspect.isfunction(member) or inspect.ismethod(member)
                yield f"{name}.{key}", arguments(member) if is_method else {}


def python():
    named = {name: getattr(gaiaphase, name) for name in gaiaphase.__all__}
    for module, names in TAUGHT.items():
        found = import_module(f"gaiaphase.{module}")
        named |= {f"{module}.{name}": getattr(found, name) for name in names.split()}
    found = dict(pair for item in named.items() if callable(item[1]) for pair in callables(*item))
    # These are handed to `run_alone`, and their arguments are the flags of the command.
    found["cli.search.search"] = found["cli.searching.search"] = {}
    return {name: value for name, value in found.items() if " is _" not in name}


def flags(command):
    """By flag or position: whether it is required, takes a value or repeats, and its default."""
    found, places = {}, iter(range(len(command.params)))
    for each in command.params:
        is_option = each.param_type_name == "option"
        for name in [*each.opts, *each.secondary_opts] if is_option else [str(next(places))]:
            found[name] = {
                "required": each.required,
                "switch": is_option and bool(each.is_flag),
                "repeats": each.multiple or each.nargs < 0,
                "default": plain(each.default),
            }
    return found


def commands():
    main = typer.main.get_command(import_module("gaiaphase.cli.app").app)
    return {name: flags(command) for name, command in {"": main, **main.commands}.items()}


def settings(values=None, prefix=""):
    """Each setting's default, by dotted name."""
    found = {}
    for key, value in (values or gaiaphase.Settings().model_dump(mode="json")).items():
        nested = isinstance(value, dict) and value
        found |= settings(value, f"{prefix}{key}.") if nested else {prefix + key: value}
    return found
