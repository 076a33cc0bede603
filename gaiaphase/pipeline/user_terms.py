"""A user's own terms of the likelihood: checking them, recording them and sending them off."""

import hashlib
import inspect
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from itertools import filterfalse
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np
from typing_extensions import TypedDict

from gaiaphase.errors import InputError, cause
from gaiaphase.model.terms import Term, argument_names
from gaiaphase.pipeline import schema
from gaiaphase.settings import differences

OF_MODEL = (
    *("richness", "x0", "y0", "r_half", "ellipticity", "position_angle", "pmra", "pmdec"),
    *("error_scale", "dispersion", "distance"),
)
"""The parameters of the default model, which a term may ask for beside its own."""
_QUANTILES = (0.01, 0.16, 0.5, 0.84, 0.99)
_LISTED = ("columns", "parameters", "background")
_LIBRARIES = {"gaiaphase", "astropy", "numba", "numpy", "pandas", "scipy", *sys.stdlib_module_names}


class TermRecord(TypedDict):
    """What a folder's record says of a term, as plain JSON."""

    columns: list[str]
    parameters: dict[str, Any]
    """The quantiles of each one's prior."""
    attributes: dict[str, Any]
    code: str
    """A digest of the class's compiled code, and of the user's functions and values that it refers
    to. Comments and the place of the file do not count."""


def changed_terms(old: Mapping[str, TermRecord], new: Mapping[str, TermRecord]) -> list[str]:
    """How the terms of two records differ."""
    if old.keys() != new.keys():
        before, now = (", ".join(each) or "none" for each in (old, new))
        return [f"its terms were {before} and are now {now}"]
    return list(differences(old, new, "terms"))


class Terms(tuple[Term, ...]):
    """Terms that have been checked. They reach workers with their code, wherever it was written."""

    @classmethod
    def checked(cls, given: Any) -> "Terms":
        """Refuse anything that a run could not use."""
        terms = cls(given if isinstance(given, list | tuple) else [given] if given else [])
        for term in terms:
            _check(term, terms)
        try:
            terms.__reduce__()
        except Exception as error:
            raise InputError(f"terms: cannot be sent to workers: {cause(error)}") from error
        return terms

    @property
    def columns(self) -> list[str]:
        """The columns of the input that they read."""
        return sorted({name for term in self for name in term.columns})

    @property
    def parameters(self) -> list[str]:
        """The names of the parameters that they bring."""
        return [name for term in self for name in term.parameters]

    def record(self) -> dict[str, TermRecord]:
        """What a folder's record says of each, by the name of its class."""
        record: dict[str, TermRecord] = {}
        for term in self:
            name = type(term).__qualname__
            state = {key: value for key, value in vars(term).items() if key not in _LISTED}
            record[name if name not in record else f"{name} {len(record) + 1}"] = {
                "columns": list(term.columns),
                "parameters": _plain(term.parameters),
                "attributes": _plain(state),
                "code": _plain(type(term)),
            }
        return record

    def __reduce__(self) -> tuple[Any, ...]:
        # Pickle stores only the name of a class, and a worker may be unable to import it.
        names = {kind.__module__ for term in self for kind in type(term).__mro__}
        names = {name for name in names if name.partition(".")[0] not in _LIBRARIES}
        with ExitStack() as undo:
            for name in names & sys.modules.keys() - cloudpickle.list_registry_pickle_by_value():
                cloudpickle.register_pickle_by_value(sys.modules[name])
                undo.callback(cloudpickle.unregister_pickle_by_value, sys.modules[name])
            return _unpacked, (cloudpickle.dumps(list(self)),)


def _unpacked(packed: bytes) -> Terms:
    return Terms(cloudpickle.loads(packed))


def _check(term: object, terms: Terms) -> None:
    if not isinstance(term, Term):
        hint = f"; write {term.__name__}()" if inspect.isclass(term) else ""
        raise InputError(f"terms: expected an instance of gaiaphase.Term, not {term!r:.60}{hint}")
    name, columns, priors = type(term).__qualname__, term.columns, term.parameters
    if not isinstance(columns, tuple | list) or not all(isinstance(c, str) for c in columns):
        raise InputError(f"{name}.columns: expected a tuple of names, not {columns!r}")
    if not isinstance(priors, Mapping) or not all(map(_is_prior, priors.values())):
        raise InputError(
            f"{name}.parameters: expected a dict of priors, each a frozen continuous "
            "distribution of scipy.stats such as norm(0, 100)"
        )
    others = [each for each in terms if isinstance(each, Term)]
    brought = [key for each in others for key in each.parameters]
    names = [*OF_MODEL, "sheet", *brought, *(f"{key}_error" for key in brought)]
    for key in priors:
        if names.count(key) > 1 or any(map(schema.is_taken, (key, f"{key}_error"))):
            raise InputError(
                f"{name}.parameters: the name {key!r} is taken by the model, by a column of the "
                "results or by another term; choose another"
            )
        if not any(key in argument_names(each.log_ratio) for each in others):
            raise InputError(f"{name}.log_ratio: does not name its parameter {key!r}")
    for key, argument in list(inspect.signature(term.log_ratio).parameters.items())[1:]:
        is_needed = argument.default is argument.empty and "*" not in str(argument)
        if is_needed and key not in (known := [*brought, *OF_MODEL]):
            raise InputError(f"{name}.log_ratio: {key!r} is none of {', '.join(known)}")


def _is_prior(value: object) -> bool:
    # A distribution that is not frozen can be called, and would take no account of its arguments.
    return hasattr(value, "ppf") and hasattr(value, "logpdf") and not callable(value)


def _is_library(value: type | FunctionType) -> bool:
    """Whether code belongs to Python, to us or to the libraries that every worker has."""
    return str(value.__module__).partition(".")[0] in _LIBRARIES


def _plain(value: Any, above: tuple[int, ...] = ()) -> Any:
    """A value as JSON that is the same in every process. Code and large arrays become digests."""
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return str(value) if isinstance(value, float) and not np.isfinite(value) else value
    if id(value) in above or isinstance(value, ModuleType):
        return getattr(value, "__name__", "itself")
    above = (*above, id(value))
    if isinstance(value, type | FunctionType | CodeType):
        return hashlib.sha256(repr(list(_code(value, above))).encode()).hexdigest()[:16]
    if _is_prior(value):
        return {str(q): np.array2string(np.asarray(value.ppf(q)), precision=8) for q in _QUANTILES}
    if isinstance(value, Mapping):
        return {str(key): _plain(each, above) for key, each in value.items()}
    if isinstance(value, list | tuple | set | frozenset):
        items = [_plain(each, above) for each in value]
        return items if isinstance(value, list | tuple) else sorted(items, key=repr)
    if hasattr(value, "__array__"):
        text = repr(np.asarray(value).tolist())
        return text if len(text) < 200 else hashlib.sha256(text.encode()).hexdigest()[:16]
    # Anything else is described by the parts from which a copy of it would be made.
    with suppress(TypeError):
        return [type(value).__qualname__, _plain(value.__reduce_ex__(2)[1:3], above)]
    return type(value).__qualname__


def _code(value: type | FunctionType | CodeType, above: tuple[int, ...]) -> Iterator[object]:
    """What a class or a function does, with the values that it takes from around it."""
    if isinstance(value, CodeType):
        yield value.co_code, value.co_names, _plain(value.co_consts, above)
    elif _is_library(value):
        yield value.__qualname__
    elif isinstance(value, type):
        for kind in filterfalse(_is_library, value.__mro__):
            for name, member in sorted(vars(kind).items()):
                inner = getattr(member, "__func__", getattr(member, "fget", member))
                if not name.startswith(("__", "_abc")) and name not in _LISTED:
                    yield name, _plain(inner, above)
    else:
        used = sorted(_names_in(value.__code__) & value.__globals__.keys())
        around = [value.__globals__[name] for name in used]
        around += [cell.cell_contents for cell in value.__closure__ or ()]
        yield _plain([value.__code__, around, value.__defaults__, value.__kwdefaults__], above)


def _names_in(code: CodeType) -> set[str]:
    inner = (_names_in(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*inner)
