"""The option `--term`, which runs the user's own Python code to get a term of the likelihood."""

import importlib
import runpy
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from gaiaphase.errors import InputError, cause
from gaiaphase.model.terms import Term
from gaiaphase.pipeline.user_terms import Terms


def load_terms(texts: Sequence[str]) -> Terms:
    """The terms that are named as FILE.py:NAME or MODULE:NAME.

    NAME is a term, or a subclass of `Term` that takes no arguments.
    """
    return Terms.checked([_load(text) for text in texts])


def _load(text: str) -> Term:
    place, _, name = text.rpartition(":")
    if not place or not name.isidentifier():
        raise InputError(f"--term {text}: expected FILE.py:NAME or MODULE:NAME")
    try:
        if name not in (names := _contents(place)):
            raise InputError(f"{place} defines no {name}")
        found = names[name]
        term = found() if isinstance(found, type) and issubclass(found, Term) else found
    except Exception as error:
        raise InputError(f"--term {text}: {cause(error)}") from error
    if not isinstance(term, Term):
        raise InputError(f"--term {text}: expected a gaiaphase.Term, not {term!r:.60}")
    return term


def _contents(place: str) -> dict[str, Any]:
    """What a file or a module defines. As with `python`, it may import what lies beside it."""
    is_file, path = place.endswith(".py"), Path(place).expanduser()
    sys.path.append(str((path.parent if is_file else Path()).absolute()))
    return runpy.run_path(str(path)) if is_file else vars(importlib.import_module(place))
