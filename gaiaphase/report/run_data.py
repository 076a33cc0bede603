"""What the figures are drawn from: a run's current lists, and the input that it searched."""

import os
from pathlib import Path

from gaiaphase.catalog.storage import is_url
from gaiaphase.errors import InputError, warn
from gaiaphase.lists.make import RunLike, build_lists, reopen
from gaiaphase.lists.result import Lists, run_state
from gaiaphase.lists.rules import Rules
from gaiaphase.lists.saving import FOLDER, saved_lists
from gaiaphase.pipeline.inputs import Input, Inputs, open_input
from gaiaphase.pipeline.run import Run
from gaiaphase.pipeline.store import FETCHED, has_fetched_input
from gaiaphase.references.downloads import References
from gaiaphase.tables.stars import extra_names

ListsLike = Lists | RunLike


def current_lists(run: Run, references: References) -> Lists:
    """The lists that `select` made of these results, or else ones made now by the default cuts."""
    if (lists := saved_lists(run)) is not None:
        return lists
    lists = build_lists(run, Rules(), references)
    if (run.path / FOLDER).exists():
        lists.record["warnings"].append(
            f"The files in {FOLDER}/ are OUT OF DATE or damaged, and are not shown: the default "
            "cuts were applied instead. Run gaiaphase select again."
        )
    else:
        lists.record["notes"].append("gaiaphase select was not run: these are the default cuts.")
    return lists


def as_lists(source: ListsLike) -> Lists:
    """The current lists of a run, or the given ones if they are still of its results."""
    if not isinstance(source, Lists):
        lists = current_lists(reopen(source), References(download=False))
        for text in lists.record["warnings"]:
            warn(text)
        return lists
    if run_state(reopen(source.run)) != source.record["run_state"]:
        raise InputError(f"{source.run.path}: has changed since these lists; make them again")
    return source


def recorded_input(run: Run) -> list[Path]:
    """Where the local files are now that a run searched. Raises `InputError` if nowhere."""
    names = run.record["input"]["names"]
    if any(map(is_url, names)):
        raise InputError(f"{names[0]}: is remote, and is read only if given again")
    if has_fetched_input(run.record) and (run.path / FETCHED).is_file():
        return [run.path / FETCHED]
    # A relative name is relative to where the search ran, which is often above the run.
    for base in (Path(), *run.path.absolute().parents):
        paths = [base / os.path.expanduser(name) for name in names]  # noqa: PTH111
        if all(map(os.path.exists, paths)):
            return paths
    raise InputError(f"{', '.join(names[:3])}: cannot be found")


def searched_input(run: Run, inputs: "Inputs | None") -> Input:
    """The input that a run searched: `inputs`, or else the local files that it recorded.

    Raises `InputError` unless they hold the very stars that were searched.
    """
    extra = extra_names(run.record["input"]["columns"])
    inputs = recorded_input(run) if inputs is None else inputs
    opened = open_input(inputs, run.settings, extra_columns=extra)
    if opened.fingerprint != run.record["input"]["fingerprint"]:
        raise InputError(f"{', '.join(opened.names[:3])}: does not hold the stars of {run.path}")
    return opened
