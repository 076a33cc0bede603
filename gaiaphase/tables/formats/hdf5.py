"""The reader for HDF5, in the layouts of Astropy, pandas and vaex or with a dataset per column."""

import pickletools
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from importlib import import_module
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gaiaphase.errors import InputError
from gaiaphase.tables.columns import Wanted
from gaiaphase.tables.formats.arrays import ArrayColumn, array_table, record_columns, slicer
from gaiaphase.tables.formats.notes import entry_notes, text_of, yaml_notes
from gaiaphase.tables.formats.packing import PICKLED, check_unpacked, uncompressed
from gaiaphase.tables.formats.pieces import Piece, StoredTable, parsing, read_stored

if TYPE_CHECKING:
    from h5py import Dataset, Group, HLObject

_ASTROPY = "__table_column_meta__"


def read_hdf5(path: Path, wanted: Wanted) -> Iterator[Piece]:
    """The matched columns of the star tables in an HDF5 file, in slices."""
    import h5py

    # Through a stream, since HDF5's own locks fail on many shared file systems.
    with uncompressed(path) as plain, plain.open("rb") as stream:
        with parsing(path, "HDF5"):
            file = h5py.File(stream, "r", rdcc_nbytes=2**25)
        with file:
            with parsing(path, "HDF5"):
                tables = list(_tables(file, f"{path}", set()))
            yield from read_stored(tables, wanted, f"{path}", "HDF5")


def _tables(group: "Group", origin: str, seen: set["Group"]) -> Iterator[StoredTable]:
    import h5py

    seen.add(group)
    notes, layout = entry_notes(_attributes(group).items()), _text(group, "pandas_type")
    if layout in ("frame", "frame_table"):
        read = _pandas_fixed if layout == "frame" else _pandas_table
        yield array_table(list(read(group, origin)), origin)
        return
    columns, below = [], list[StoredTable]()
    for name in group:
        if (item := _item(group, name)) is None or name.endswith(_ASTROPY):
            continue
        if isinstance(item, h5py.Group):
            if _is_vaex_column(item):
                columns.append(_vaex_column(_text(item, "alias") or name, item, origin))
            elif item not in seen:
                below += _tables(item, origin, seen)
        elif isinstance(item, h5py.Dataset) and item.shape:
            if item.dtype.names:
                below.append(_astropy_table(item, _item(group, f"{name}.{_ASTROPY}"), origin))
            else:
                columns.append(_column(name, item, origin))
    if columns:
        yield array_table(columns, origin, notes)
    yield from below


def _item(group: "Group", name: str) -> "HLObject | None":
    """A member of a group, unless it is a link to another file."""
    import h5py

    return None if isinstance(group.get(name, getlink=True), h5py.ExternalLink) else group.get(name)


def _attributes(item: "HLObject") -> dict[str, Any]:
    found = {}
    for name in item.attrs:
        try:
            value = item.attrs[name]
        except (OSError, TypeError):  # Of a type that NumPy lacks.
            continue
        found[name] = value.flat[0] if isinstance(value, np.ndarray) and value.size == 1 else value
    return found


def _text(item: "HLObject", *names: str) -> str:
    """The first of these attributes that is text, whatever its case."""
    found = {k.lower(): v for k, v in _attributes(item).items() if isinstance(v, str | bytes)}
    return next((text_of(found[name]) for name in names if name in found), "")


class CheckedDataset:
    """A dataset that is refused when it is read, if it cannot or must not be."""

    def __init__(self, dataset: "Dataset", origin: str) -> None:
        self.dataset, self.origin, self.dtype = dataset, origin, dataset.dtype

    def __len__(self) -> int:
        return len(self.dataset)

    def __getitem__(self, rows: Any) -> Any:
        import h5py

        data, where = self.dataset, f"{self.origin}: dataset {self.dataset.name!r}"
        if data.is_virtual or data.external:
            raise InputError(
                f"{where} links to its rows instead of holding them; save it as one file"
            )
        if data.id.get_storage_size() < data.nbytes:
            check_unpacked(data.nbytes, where)
        plan = data.id.get_create_plist()
        for code, _, _, name in map(plan.get_filter, range(plan.get_nfilters())):
            if not h5py.h5z.filter_avail(code):
                import_module("hdf5plugin")  # Brings Blosc, bzip2, LZ4 and Zstandard.
            if not h5py.h5z.filter_avail(code):
                raise NotImplementedError(f"the compression {text_of(name) or code}")
        return data[rows]


def _astropy_table(records: "Dataset", described: "Dataset | None", origin: str) -> StoredTable:
    attributes = _attributes(records)
    notes = entry_notes(attributes.items())
    lines = attributes.get(_ASTROPY) if described is None else CheckedDataset(described, origin)[:]
    if lines is not None:
        notes |= yaml_notes("\n".join(map(text_of, lines)), origin)
    return array_table(record_columns(CheckedDataset(records, origin)), origin, notes)


def _column(name: str, dataset: "Dataset", origin: str) -> ArrayColumn:
    """A dataset of its own. netCDF files have such, with a mark for missing values and a scale."""

    def read(start: int, stop: int) -> Any:
        values = CheckedDataset(dataset, origin)[start:stop]
        for mark in stated.keys() & {"_FillValue", "missing_value"}:
            values = np.ma.masked_where(values == stated[mark], values)
        if stated.keys() & {"scale_factor", "add_offset"}:
            return values * float(stated.get("scale_factor", 1)) + stated.get("add_offset", 0)
        return values

    stated = _attributes(dataset)
    pickled = "PSEUDOATOM" in stated
    return ArrayColumn(
        name, len(dataset), None if pickled else read, _text(dataset, "unit", "units")
    )


def _is_vaex_column(group: "Group") -> bool:
    if _text(group, "type") == "dictionary_encoded":
        return True
    data = _item(group, "data")
    plain = getattr(data, "ndim", 0) > 0 and data is not None and not data.dtype.names
    return plain and set(group) <= {"data", "mask", "indices", "null_bitmap"}


def _vaex_column(name: str, group: "Group", origin: str) -> ArrayColumn:
    """A group with the values, and perhaps a mask or the offsets of texts, as Arrow has them."""
    if _text(group, "type") == "dictionary_encoded":
        codes, values = (_vaex_column(name, group[k], origin) for k in ("indices", "dictionary"))
        return _coded(codes, values)
    parts = {key: CheckedDataset(_item(group, key), origin) for key in group}

    def read(start: int, stop: int) -> Any:
        if "indices" in parts:
            ends = parts["indices"][start : stop + 1]
            text = parts["data"][ends[0] : ends[-1]].tobytes()
            values = np.array([text[a:b] for a, b in pairwise(ends - ends[0])], object)
        else:
            values = parts["data"][start:stop]
        mask = parts["mask"][start:stop].astype(bool) if "mask" in parts else False
        if "null_bitmap" in parts:
            bits = np.unpackbits(
                parts["null_bitmap"][start // 8 : stop // 8 + 1], bitorder="little"
            )
            mask = mask | (bits[start % 8 :][: stop - start] == 0)
        return np.ma.array(values, mask=mask)

    rows = len(parts["indices"]) - 1 if "indices" in parts else len(parts["data"])
    unit = _text(group, "unit", "units") or _text(group["data"], "unit", "units")
    return ArrayColumn(name, rows, read, unit)


def _coded(codes: ArrayColumn, values: ArrayColumn) -> ArrayColumn:
    """A column that is stored as places in a list of its values. A negative place is missing."""
    if not (read_codes := codes.read) or not (read_values := values.read):
        return replace(codes, read=None)

    def read(start: int, stop: int) -> Any:
        places = np.ma.filled(read_codes(start, stop), -1)
        listed: Any = np.ma.asarray(read_values(0, values.rows))
        return np.ma.masked_where(places < 0, listed[places] if len(listed) else places)

    return replace(codes, read=read)


def _block(
    names: list[str], rows: int, read: Callable[[int, int], Any] | None
) -> Iterator[ArrayColumn]:
    """The columns of one type, which pandas keeps side by side."""

    def column(place: int, start: int, stop: int) -> Any:
        assert read
        return read(start, stop).reshape(stop - start, len(names))[:, place]

    for place, name in enumerate(names):
        yield ArrayColumn(name, rows, partial(column, place) if read else None)


def _pandas_fixed(group: "Group", origin: str) -> Iterator[ArrayColumn]:
    if "axis0" not in group:
        raise NotImplementedError("column names of several levels")
    index = group["axis1" if "axis1" in group else "axis1_label0"]
    rows = 0 if "shape" in index.attrs else len(index)  # An empty array is saved as its shape.
    names = []
    for number in range(group.attrs["nblocks"]):
        items, values = (group[f"block{number}_{part}"] for part in ("items", "values"))
        if "PSEUDOATOM" in items.attrs:
            raise InputError(f"{origin}: the list of its column names {PICKLED}")
        names += (own := [text_of(name) for name in CheckedDataset(items, origin)[:]])
        pickled = "PSEUDOATOM" in values.attrs
        yield from _block(own, rows, None if pickled else slicer(CheckedDataset(values, origin)))
    for key in (key for key in group if key == "axis1" or key.startswith("axis1_level")):
        # "N." is None, pickled.
        if (name := _text(group[key], "name")) not in ("", "N.", *names):
            level = _column(name, group[key], origin)
            if key != "axis1":
                level = _coded(_column(name, group[key.replace("level", "label")], origin), level)
            yield replace(level, rows=rows)


def _pandas_table(group: "Group", origin: str) -> Iterator[ArrayColumn]:
    table, info = group["table"], _literals(group.attrs["info"])
    stated, columns = _attributes(table), list[ArrayColumn]()
    index = next((name for key, name in pairwise(info) if key == "index_name"), None)
    for field in record_columns(CheckedDataset(table, origin))[::-1]:
        if field.name == "index":
            taken = index is None or index in [column.name for column in columns]
            columns += [] if taken else [replace(field, name=str(index))]
            continue
        names = [str(name) for name in _literals(stated[f"{field.name}_kind"])]
        if len(names) != np.prod(table.dtype[field.name].shape):
            raise InputError(f"{origin}: the list of its column names {PICKLED}")
        block = list(_block(names, field.rows, field.read))
        if text_of(stated.get(f"{field.name}_meta")) == "category":
            listed = group.get(f"meta/{field.name}/meta/table")
            values = ArrayColumn("", 0, lambda *_: [])
            if listed is not None:
                values = record_columns(CheckedDataset(listed, origin))[-1]
            block = [_coded(column, values) for column in block]
        columns = block + columns
    yield from columns


def _literals(pickle: bytes) -> list[object]:
    """The texts and numbers that a pickle spells out. It is only listed, and nothing in it runs."""
    found: list[object] = []
    memo: dict[object, list[object]] = {}
    last: list[object] = []
    for code, value, _ in pickletools.genops(bytes(pickle)):
        if code.name.endswith("PUT") or code.name == "MEMOIZE":
            memo[len(memo) if value is None else value] = last
        elif code.name.endswith("GET"):
            found += (last := memo[value])
        else:
            literal = code.name == "NONE" or (value is not None and len(code.stack_after) == 1)
            found += (last := [value] if literal else [])
    return found
