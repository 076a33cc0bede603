"""HDF5, in the layouts of Astropy, pandas and vaex, or with a dataset for each column.

`pandas.read_hdf` would unpickle parts of the file, so its layouts are read with h5py too.
"""

import pickletools
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from importlib import import_module
from itertools import pairwise
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from gaiaphase.errors import InputError
from gaiaphase.tables.formats.arrays import ArrayColumn, array_table, record_columns, slicer
from gaiaphase.tables.formats.notes import Notes, text_of
from gaiaphase.tables.formats.packing import check_unpacked
from gaiaphase.tables.formats.pieces import PICKLED, SAVE, StoredTable

_ASTROPY = "__table_column_meta__"


def hdf5_tables(path: Path, origin: str) -> Iterator[StoredTable]:
    """The tables in all the groups of an HDF5 file."""
    # Through a stream, since HDF5's own locks fail on many shared file systems.
    with path.open("rb") as stream, h5py.File(stream, "r", rdcc_nbytes=2**25) as file:
        yield from _tables(file, origin, set())


def _tables(group: h5py.Group, origin: str, seen: set[h5py.Group]) -> Iterator[StoredTable]:
    seen.add(group)
    if layout := _PANDAS_LAYOUTS.get(_text(group, "pandas_type")):
        yield array_table(list(layout(group, origin)), origin, Notes())
        return
    columns, below, members = [], list[StoredTable](), _members(group)
    for name, item in members.items():
        if isinstance(item, h5py.Group):
            if _is_vaex_column(item):
                columns.append(_vaex_column(_text(item, "alias") or name, item, origin))
            elif item not in seen:
                below += _tables(item, origin, seen)
        elif getattr(item, "shape", ()) and item.dtype.names:
            notes, described = _notes(item), members.get(f"{name}.{_ASTROPY}")
            lines = _Checked(described, origin)[:] if described else item.attrs.get(_ASTROPY, [])
            if len(lines):
                notes.add_yaml("\n".join(map(text_of, lines)), origin)
            below.append(array_table(record_columns(_Checked(item, origin)), origin, notes))
        elif getattr(item, "shape", ()) and not name.endswith(_ASTROPY):
            columns.append(_column(name, item, origin))
    if columns:
        yield array_table(columns, origin, _notes(group))
    yield from below


def _members(group: h5py.Group) -> dict[str, Any]:
    """The members of a group, except links to other files."""
    links = {name: group.get(name, getlink=True) for name in group}
    return {n: group.get(n) for n in links if not isinstance(links[n], h5py.ExternalLink)}


def _attributes(item: h5py.HLObject) -> dict[str, Any]:
    found = {}
    for name in item.attrs:
        with suppress(OSError, TypeError):  # It is of a type that NumPy lacks.
            found[name] = np.ravel(value)[0] if np.size(value := item.attrs[name]) == 1 else value
    return found


def _notes(item: h5py.HLObject) -> Notes:
    (notes := Notes()).add_entries(_attributes(item).items())
    return notes


def _text(item: h5py.HLObject, *names: str) -> str:
    """The first of these attributes that is text, whatever its case."""
    found = (value for key, value in _attributes(item).items() if key.lower() in names)
    return next((text_of(value) for value in found if isinstance(value, str | bytes)), "")


class _Checked:
    """A dataset that is refused when it is read, if it cannot or must not be."""

    def __init__(self, dataset: h5py.Dataset, origin: str) -> None:
        self.dataset, self.dtype = dataset, dataset.dtype
        self.where = f"{origin}: dataset {dataset.name!r}"

    def __len__(self) -> int:
        return len(self.dataset)

    def __getitem__(self, rows: Any) -> Any:
        data, plan = self.dataset, self.dataset.id.get_create_plist()
        if data.is_virtual or data.external:
            raise InputError(f"{self.where} links to its rows instead of holding them{SAVE}")
        if data.id.get_storage_size() < data.nbytes:
            check_unpacked(data.nbytes, self.where)
        for code, _, _, name in map(plan.get_filter, range(plan.get_nfilters())):
            if not h5py.h5z.filter_avail(code):
                import_module("hdf5plugin")  # It brings Blosc, bzip2, LZ4 and Zstandard.
            if not h5py.h5z.filter_avail(code):
                raise NotImplementedError(f"the compression {text_of(name) or code}")
        return data[rows]


def _column(name: str, dataset: h5py.Dataset, origin: str) -> ArrayColumn:
    """A dataset of its own. Those of netCDF have a mark for missing values, and a scale."""

    def read(start: int, stop: int) -> Any:
        values = _Checked(dataset, origin)[start:stop]
        for mark in stated.keys() & {"_FillValue", "missing_value"}:
            values = np.ma.masked_where(values == stated[mark], values)
        if stated.keys() & {"scale_factor", "add_offset"}:
            return values * float(stated.get("scale_factor", 1)) + stated.get("add_offset", 0)
        return values

    stated, unit = _attributes(dataset), _text(dataset, "unit", "units")
    return ArrayColumn(name, len(dataset), None if "PSEUDOATOM" in stated else read, unit)


def _is_vaex_column(group: h5py.Group) -> bool:
    data = _members(group).get("data")
    plain = getattr(data, "ndim", 0) > 0 and data is not None and not data.dtype.names
    parts = set(group) <= {"data", "mask", "indices", "null_bitmap"}
    return (plain and parts) or _text(group, "type") == "dictionary_encoded"


def _vaex_column(name: str, group: h5py.Group, origin: str) -> ArrayColumn:
    """A group with the values, and perhaps a mask or the offsets of texts, as Arrow has them."""
    if _text(group, "type") == "dictionary_encoded":
        return _coded(*(_vaex_column(name, group[k], origin) for k in ("indices", "dictionary")))
    parts = {key: _Checked(item, origin) for key, item in _members(group).items()}

    def read(start: int, stop: int) -> Any:
        if "indices" in parts:
            ends = parts["indices"][start : stop + 1]
            text = parts["data"][ends[0] : ends[-1]].tobytes()
            values = np.array([text[a:b] for a, b in pairwise(ends - ends[0])], object)
        else:
            values = parts["data"][start:stop]
        mask = parts["mask"][start:stop].astype(bool) if "mask" in parts else False
        if "null_bitmap" in parts:
            packed = parts["null_bitmap"][start // 8 : stop // 8 + 1]
            mask |= np.unpackbits(packed, bitorder="little")[start % 8 :][: stop - start] == 0
        return np.ma.array(values, mask=mask)

    rows = len(parts["indices"]) - 1 if "indices" in parts else len(parts["data"])
    unit = _text(group, "unit", "units") or _text(group["data"], "unit", "units")
    return ArrayColumn(name, rows, read, unit)


def _coded(codes: ArrayColumn, values: ArrayColumn) -> ArrayColumn:
    """A column that is stored as places in a list of its values. A negative place is missing."""
    if not (read_codes := codes.read) or not (read_values := values.read):
        return codes._replace(read=None)

    def read(start: int, stop: int) -> Any:
        places = np.ma.filled(read_codes(start, stop), -1)
        listed: Any = np.ma.asarray(read_values(0, values.rows))
        return np.ma.masked_where(places < 0, listed[places] if len(listed) else places)

    return codes._replace(read=read)


def _block(names: list[str], rows: int, read: Callable[..., Any] | None) -> list[ArrayColumn]:
    """The columns of one type, which pandas keeps side by side."""

    def column(place: int, start: int, stop: int) -> Any:
        return read and read(start, stop).reshape(stop - start, len(names))[:, place]

    return [ArrayColumn(n, rows, read and partial(column, place)) for place, n in enumerate(names)]


def _pandas_fixed(group: h5py.Group, origin: str) -> Iterator[ArrayColumn]:
    if "axis0" not in group:
        raise NotImplementedError("column names of several levels")
    index, names = group["axis1" if "axis1" in group else "axis1_label0"], []
    rows = 0 if "shape" in index.attrs else len(index)  # An empty array is saved as its shape.
    for number in range(group.attrs["nblocks"]):
        items, values = (group[f"block{number}_{part}"] for part in ("items", "values"))
        if "PSEUDOATOM" in items.attrs:
            raise InputError(f"{origin}: the list of its column names {PICKLED}")
        names += (own := [text_of(name) for name in _Checked(items, origin)[:]])
        pickled = "PSEUDOATOM" in values.attrs
        yield from _block(own, rows, None if pickled else slicer(_Checked(values, origin)))
    for key in (key for key in group if key == "axis1" or key.startswith("axis1_level")):
        if (name := _text(group[key], "name")) not in ("", "N.", *names):  # N. is None, pickled.
            level = _column(name, group[key], origin)
            if key != "axis1":
                level = _coded(_column(name, group[key.replace("level", "label")], origin), level)
            yield level._replace(rows=rows)


def _pandas_table(group: h5py.Group, origin: str) -> Iterator[ArrayColumn]:
    table, info, taken = group["table"], _literals(group.attrs["info"]), []
    index, *fields = record_columns(_Checked(table, origin))
    for field in fields:
        taken += (names := [str(name) for name in _literals(table.attrs[f"{field.name}_kind"])])
        if len(names) != np.prod(table.dtype[field.name].shape):
            raise InputError(f"{origin}: the list of its column names {PICKLED}")
        block = _block(names, field.rows, field.read)
        if _text(table, f"{field.name}_meta".lower()) == "category":
            values = ArrayColumn("", 0, lambda *_: [])
            if listed := group.get(f"meta/{field.name}/meta/table"):
                values = record_columns(_Checked(listed, origin))[-1]
            block = [_coded(column, values) for column in block]
        yield from block
    name = next((name for key, name in pairwise(info) if key == "index_name"), None)
    if name not in (None, *taken):
        yield index._replace(name=str(name))


_PANDAS_LAYOUTS = {"frame": _pandas_fixed, "frame_table": _pandas_table}


def _literals(pickle: bytes) -> list[object]:
    """The texts and numbers that a pickle spells out. It is only listed, and nothing in it runs."""
    found, last, memo = list[object](), list[object](), dict[object, list[object]]()
    for code, value, _ in pickletools.genops(bytes(pickle)):
        if code.name.endswith("PUT") or code.name == "MEMOIZE":
            memo[len(memo) if value is None else value] = last
        elif code.name.endswith("GET"):
            found += (last := memo[value])
        else:
            literal = code.name == "NONE" or (value is not None and len(code.stack_after) == 1)
            found += (last := [value] if literal else [])
    return found
