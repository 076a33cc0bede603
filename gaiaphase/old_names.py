"""Keeps modules that have moved importable under their old names."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVES = {
    "catalog > tables": "columns record repeats stars tables>reading export>writing",
    "catalog > tables.columns": "ids values",
    "catalog > tables.formats": "pieces text_header text_rows binary_files>arrow_files "
    "whole_files>astropy_files streams>packing in_memory>pieces",
    "tables > tables.columns": "choice derived families ids spellings values "
    "rivals>choice sexagesimal>positions",
    "tables > tables.formats": "pieces text_header text_rows bundles>packing workbooks>sheets "
    "array_files>arrays binary_files>arrow_files file_notes>notes hdf5_files>hdf5 "
    "fixed_width>text_header unpacking>packing whole_files>astropy_files",
    "measurement > tables.columns": "target_files>targets",
    "catalog > mocks": "parsec",
    "tables > mocks": "parsec",
    "measurement > measurement": "saved_targets>measure_store",
    "catalog > sky": "healpix",
    "catalog > references": "footprints reference>downloads targets>names",
    "catalog > ingestion": "partitioning spill",
    "catalog >": "network",
    "pipeline > ingestion": "ingest ingest_read>sources ingest_sources>sources "
    "ingest_store>receipts",
    "pipeline > compute": "cluster tasks>driver",
    "pipeline > pipeline": "search>job",
    "detect > detect": "search>methods background>paper.background mixture>paper.mixture "
    "likelihood.paper_score>paper.scores likelihood.calibration>likelihood.p_field",
    "mocks > mocks": "background>field_stars sky>simulation recovery.census>census",
    "mocks > analysis": "false_alarms false_alarms_tail",
    "mocks > report": "demo",
    "mocks > sky": "recovery.covered>coverage",
    "analysis >": "census>mocks.census covered>sky.coverage demo>report.demo",
    "mocks.recovery > analysis": "calibration campaign design forecast injection "
    "logistic matching selection_function sensitivity sites validation work>injection",
    "selection > lists": "confirm cuts known make published rr_lyrae rules sagittarius "
    "folder>saving lists>result",
    "selection > sky": "matching>crossmatch",
    "report > report": "sensitivity>recovery tables>cards sources>run_data demo_steps>demo",
    "wavelet > wavelet": "moments>operators",
    "cli > cli": "search>searching demo>searching fetch>getting ingest>getting simulate>getting "
    "select>listing report>listing calibrate>analyses false_alarms>analyses forecast>analyses "
    "sensitivity>analyses validate>analyses",
    ">": "files>folders",
}
"""By old and new package: the modules, each with its new name after > if that differs."""


def _full(package: str, module: str) -> str:
    return ".".join(filter(None, ["gaiaphase", package.strip(), module]))


MOVED = {
    _full(packages.split(">")[0], module.split(">")[0]): _full(
        packages.split(">")[1], module.split(">")[-1]
    )
    for packages, modules in MOVES.items()
    for module in modules.split()
}
_PARENTS = {old.rpartition(".")[0] for old in MOVED}


class _Finder(MetaPathFinder, Loader):
    """Is asked last. A package that has gone is made empty, to hold the old names of its
    modules."""

    def find_spec(self, name: str, *_: object, **__: object) -> ModuleSpec | None:
        if name in MOVED or name in _PARENTS:
            return ModuleSpec(name, self, is_package=name not in MOVED)
        return None

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__ in MOVED:
            sys.modules[module.__name__] = import_module(MOVED[module.__name__])


def install() -> None:
    """Let `import` find the old names."""
    sys.meta_path.append(_Finder())


def attribute(package: str, name: str) -> ModuleType:
    """For a package's `__getattr__`: a module of it under an old name, without an `import`."""
    if f"{package}.{name}" not in MOVED:
        raise AttributeError(f"module {package!r} has no attribute {name!r}")
    return import_module(f"{package}.{name}")
