"""The kernels that a search calls, in order, with the types of their arguments.

Numba learns those types only when a kernel is called. This list lets an idle worker compile a
kernel earlier. It is only a hint: an entry that is missing or out of date costs time, and changes
no result. `make signatures` renews it.
"""

import json
from collections.abc import Iterable, Sequence
from functools import cache
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, NamedTuple

import numpy as np
from numba import typeof, types

from gaiaphase.compiled.records import RECORDED, record

LIST = Path(__file__).with_name("signatures.jsonl")


class Call(NamedTuple):
    """A kernel, and the types of its arguments in a form that JSON can hold."""

    module: str
    name: str
    arguments: list[Any]

    @classmethod
    def of(cls, kernel: Any, signature: Sequence[Any]) -> "Call":
        """The call of a kernel with these Numba types."""
        return cls(kernel.__module__, kernel.__name__, [_describe(each) for each in signature])

    def kernel(self) -> Any:
        """The kernel. Its module is imported if necessary."""
        return getattr(import_module(self.module), self.name)

    def signature(self) -> tuple[Any, ...]:
        """The Numba types of the arguments."""
        return tuple(map(_rebuild, self.arguments))


@cache
def expected_calls() -> dict[str, list[Call]]:
    """The listed calls by module, with the modules in the order in which they are first needed."""
    calls: dict[str, list[Call]] = {}
    for line in LIST.read_text(encoding="utf-8").splitlines():
        call = Call(*json.loads(line))
        calls.setdefault(call.module, []).append(call)
    return calls


def save_calls(calls: Iterable[Call]) -> None:
    """Replace the list."""
    LIST.write_text("".join(json.dumps(call) + "\n" for call in calls), encoding="utf-8")


def _describe(kind: Any) -> Any:
    if isinstance(kind, types.Array) and isinstance(kind.dtype, types.Record):
        if (layout := kind.dtype.dtype).names in RECORDED:
            return {"constants": RECORDED[layout.names]}
        fields = [[name, layout[name].base.name, layout[name].shape] for name in layout.names]
        return {"records": fields, "ndim": kind.ndim, "aligned": kind.dtype.aligned}
    if isinstance(kind, types.Array):
        return f"{kind.dtype} {kind.ndim} {kind.layout}" + ("" if kind.mutable else " readonly")
    if isinstance(kind, types.BaseNamedTuple):
        name = f"{kind.instance_class.__module__}:{kind.instance_class.__qualname__}"
        return {"class": name, "fields": [_describe(each) for each in kind]}
    if isinstance(kind, types.BaseTuple):
        return [_describe(each) for each in kind]
    if isinstance(kind, types.Number | types.Boolean | types.NoneType):
        return str(kind)
    raise TypeError(f"an argument of type {kind} cannot be listed")


def _rebuild(description: Any) -> Any:
    match description:
        case {"constants": module}:
            return typeof(record(import_module(module)))
        case {"records": fields, "ndim": ndim, "aligned": aligned}:
            layout = np.dtype(
                [(name, kind, tuple(shape)) for name, kind, shape in fields], align=aligned
            )
            return typeof(np.zeros((1,) * ndim, layout))
        case {"class": name, "fields": fields}:
            return types.BaseTuple.from_types([*map(_rebuild, fields)], resolve_name(name))
        case [*members]:
            return types.BaseTuple.from_types([*map(_rebuild, members)])
    name, *array = description.split()
    scalar = types.boolean if name == "bool" else getattr(types, name)
    if not array:
        return scalar
    return types.Array(scalar, int(array[0]), array[1], readonly="readonly" in array)
