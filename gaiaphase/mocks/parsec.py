"""Isochrone tables as the PARSEC CMD form writes them."""

import os
from pathlib import Path

import numpy as np

from gaiaphase.arrays import Floats
from gaiaphase.errors import InputError
from gaiaphase.stellar.population import Branch, Population
from gaiaphase.tables.formats.packing import decode, open_bytes

_CORE_HELIUM, _POST_AGB = 4, 9
_BANDS = (
    ("Gmag", "G_BPmag", "G_RPmag"),
    ("Gmag", "G_BPftmag", "G_RPmag"),
    ("G_fSBmag", "G_BP_fSBmag", "G_RP_fSBmag"),
)


def read_population(path: str | os.PathLike[str]) -> Population:
    """The population of a PARSEC table, for mocks to use in place of the built-in one.

    Parameters
    ----------
    path
        One isochrone in Gaia's bands, without extinction; plain or packed. Its own mass
        function is replaced by Chabrier's.
    """
    return Population.from_branches(read_branches(path))


def read_branches(path: str | os.PathLike[str]) -> list[Branch]:
    """The stars before and after helium ignition, which no track joins. Remnants are left out."""
    names, rows = _read(Path(path))
    table = dict(zip(names, rows.T, strict=True))
    bands = next((bands for bands in _BANDS if set(bands) <= set(names)), _BANDS[0])
    if missing := [name for name in ("label", *bands) if name not in table]:
        raise InputError(f"{path}: has no column {missing[0]}; ask PARSEC for Gaia's bands")
    for name in ("Zini", "logAge", "Age"):
        if name in table and (count := len(np.unique(table[name]))) > 1:
            raise InputError(f"{path}: holds {count} values of {name}; give a single isochrone")
    g, bp, rp = (table[name] for name in bands)
    mass, label = table["Mini"], table["label"]
    alive = (label < _POST_AGB) & (g < 25)
    # Late stages are so short that the printed masses can step back in their last digits.
    if mass.min() <= 0 or (np.diff(mass[alive]) < -1e-5).any():
        raise InputError(f"{path}: Mini must be positive and rise from row to row")
    parts = (alive & (label < _CORE_HELIUM), alive & (label >= _CORE_HELIUM))
    branches = [
        Branch(np.maximum.accumulate(mass[part]), g[part], (bp - rp)[part])
        for part in parts
        if len(np.unique(mass[part])) > 1
    ]
    if not branches:
        raise InputError(f"{path}: has too few rows to be an isochrone")
    return branches


def _read(path: Path) -> tuple[list[str], Floats]:
    with open_bytes(path) as stream:
        lines = [line.strip() for line in decode(stream.read()).lstrip("\ufeff").splitlines()]
    header = next((line for line in lines if "Mini" in line.lstrip("#").split()), None)
    if header is None:
        raise InputError(f"{path}: is not a PARSEC table: no line names a column Mini")
    names = header.lstrip("#").split()
    rows = [line.split() for line in lines if line and line[0] != "#" and line != header]
    try:
        values = np.array(rows, dtype=np.float64)
    except ValueError:
        values = np.empty(0)
    if values.shape[1:] != (len(names),) or not np.isfinite(values).all():
        raise InputError(f"{path}: needs rows of {len(names)} finite numbers, one per column")
    return names, values
