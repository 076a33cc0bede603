"""Each format is written by the library that users write it with, and must read as it was."""

import gzip
import io
import pickle
import tarfile
import warnings

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.table import Table
from pyarrow import feather

from gaiaphase.errors import GaiaphaseWarning, InputError
from gaiaphase.tables.formats import arrays, packing, text_rows
from gaiaphase.tables.reading import read_tables
from tests.tables.samples import assert_same, in_other_units, read_content, sample, saved, zipped

STARS = sample()
CSV = STARS.to_csv(index=False)
HALVES = [half.to_csv(index=False) for half in (STARS[:25], STARS[25:])]
NAMED = STARS.assign(source_id="Gaia DR3 " + STARS.source_id.astype(str))
TEXT_IDS = STARS.astype({"source_id": str})
ARRAYS = {name: STARS[name].to_numpy() for name in STARS}
WIDE = pd.concat(
    [STARS, pd.DataFrame({f"another_column_{n}": STARS.ra for n in range(400)})], axis=1
)


@pytest.fixture(autouse=True)
def small_slices(monkeypatch):
    monkeypatch.setattr(arrays, "_SLICE_ROWS", 13)
    monkeypatch.setattr(text_rows, "BLOCK_LINES", 13)


def read(path):
    return read_tables([path], columns={}).stars


def tarred(members, mode="w"):
    stream = io.BytesIO()
    with tarfile.open(fileobj=stream, mode=mode) as tar:
        for name, content in members.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(data := content.encode() if isinstance(content, str) else content)
            tar.addfile(entry, io.BytesIO(data))
    return stream.getvalue()


def to_numpy(save, *arrays, **named):
    save(stream := io.BytesIO(), *arrays, **named)
    return stream.getvalue()


def to_excel(path, *frames, **options):
    with path.open("wb") as stream, pd.ExcelWriter(stream, engine="openpyxl") as book:
        for number, frame in enumerate(frames):
            frame.to_excel(book, sheet_name=f"s{number}", index=False, **options)


def arrow_stream(path):
    table = pa.table(STARS)
    with pa.ipc.new_stream(path, table.schema) as writer:
        writer.write_table(table, max_chunksize=7)


def datasets(path, **options):
    with h5py.File(path, "w", **options) as file:
        for name, column in in_other_units().items():
            data = column.filled(np.nan) if hasattr(column, "mask") else column
            file.create_dataset(f"field/gaia/{name}", data=data.value, compression="gzip")
            file[f"field/gaia/{name}"].attrs["Units"] = str(column.unit or "")
        file["field/gaia/distances"], file["field/ra"] = np.arange(3), 120.0
        file["field/gaia/loop"] = file["field"]


def vaex(path):
    """Missing values in both of its ways, over numbers that would be possible."""
    with h5py.File(path, "w") as file:
        for place, (name, column) in enumerate(in_other_units().items()):
            group = file.create_group(f"table/columns/{name}")
            group.attrs["unit"] = str(column.unit or "")
            if name == "source_id":
                group["data"] = np.frombuffer("".join(NAMED.source_id).encode(), "S1")
                group["indices"] = np.cumsum([0, *NAMED.source_id.str.len()])
                continue
            group["data"], mask = np.ma.filled(column, 1), np.ma.getmaskarray(column)
            if place % 2:
                group["mask"] = mask
            else:
                group["null_bitmap"] = np.packbits(~mask, bitorder="little")


def netcdf(path):
    with h5py.File(path, "w") as file:
        for name in STARS:
            file[name] = STARS[name].fillna(1.5).to_numpy() * (2 if name == "ra" else 1)
            file[name].attrs["_FillValue"] = [1.5]
        file["ra"].attrs["scale_factor"] = [0.5]


def pandas_hdf(frame, **options):
    return lambda path: frame.to_hdf(path, key="a/stars", **options)


def content(data):
    return lambda path: path.write_bytes(data)


WRITERS = {
    "astropy HDF5": lambda path: in_other_units().write(
        path, format="hdf5", path="t", serialize_meta=True
    ),
    "pandas fixed": pandas_hdf(STARS.assign(note="pickled, and not needed")),
    "pandas fixed, indexed": pandas_hdf(STARS.set_index("source_id")),
    "pandas fixed, two levels": pandas_hdf(STARS.set_index(["dec", "source_id"])),
    "pandas table": pandas_hdf(NAMED.assign(**{"Boötes\\": 1}), format="table"),
    "pandas table, indexed": pandas_hdf(STARS.set_index("source_id"), format="table"),
    "pandas table, two levels": pandas_hdf(STARS.set_index(["source_id", "ra"]), format="table"),
    "pandas data columns": pandas_hdf(STARS, format="table", data_columns=True),
    "pandas categories": pandas_hdf(
        STARS.astype({"source_id": "category", "ruwe": "category"}), format="table"
    ),
    **{
        f"pandas {layout} {library}": pandas_hdf(STARS, format=layout, complib=library, complevel=5)
        for layout in ("fixed", "table")
        for library in ("zlib", "blosc", "blosc2", "bzip2")
    },
    "datasets": datasets,
    "user block": lambda path: datasets(path, userblock_size=1024),
    "vaex": vaex,
    "netCDF": netcdf,
    "feather": STARS.set_index("source_id").to_feather,
    "feather, zstd": lambda path: feather.write_feather(
        NAMED.astype({"source_id": "category"}), path, "zstd", chunksize=9
    ),
    "arrow stream": arrow_stream,
    "npy": content(to_numpy(np.save, WIDE.to_records())),
    "npy, big-endian": content(
        to_numpy(np.save, (r := STARS.to_records()).astype(r.dtype.newbyteorder()))
    ),
    "npz": content(to_numpy(np.savez_compressed, **ARRAYS, radius=1.0, notes=np.array([{}]))),
    "npz of records": content(to_numpy(np.savez, stars=STARS.to_records(), centre=[1, 2])),
    "npz of a masked array": content(
        to_numpy(
            np.savez,
            data=STARS.fillna(1).to_records(index=False),
            mask=STARS.isna().to_records(index=False),
        )
    ),
    "xlsx": lambda path: to_excel(path, TEXT_IDS),
    "xlsx of sheets": lambda path: to_excel(
        path, STARS[[]], STARS[["ra"]], NAMED[:9], NAMED[9:], startrow=3, startcol=2
    ),
    "zip": content(zipped(**{"a.csv": HALVES[0], "_b/_c": HALVES[1], "README": "Draco"})),
    "zip of gzip": content(zipped(a=gzip.compress(CSV.encode()))),
    "tar": content(tarred({"./a.csv": CSV, "./._a.csv": b"\0\5\x16\7"})),
    "tar of kinds": content(
        tarred(
            {"../a": STARS[:9].to_parquet(), "/b.zip": zipped(a=STARS[9:25].to_csv(), b=HALVES[1])},
            "w:xz",
        )
    ),
}


@pytest.mark.parametrize("kind", WRITERS)
def test_a_table_reads_as_it_was_written(tmp_path, kind):
    WRITERS[kind](path := tmp_path / "stars")
    assert_same(read(path), STARS, rtol=1e-13)
    packed = read_content(tmp_path, gzip.compress(path.read_bytes()))
    assert_same(packed.stars, STARS, rtol=1e-13)
    assert packed.rows_read == len(STARS)


@pytest.mark.parametrize(
    "kind", ["datasets", "pandas table", "feather", "npy", "npz", "xlsx", "zip"]
)
def test_a_cut_file_is_refused(tmp_path, kind):
    WRITERS[kind](path := tmp_path / "stars")
    with pytest.raises(InputError, match=r"stars\.dat: is .*truncated"):
        read_content(tmp_path, path.read_bytes()[:-700])


def test_a_tar_that_is_cut_between_its_files_is_refused(tmp_path):
    whole = tarred({"a.csv": HALVES[0], "b.csv": HALVES[1]})
    with pytest.raises(InputError, match="truncated"):
        read_content(tmp_path, whole[: whole.index(b"b.csv")])


def test_no_rows(tmp_path):
    none = STARS[:0]
    for number, write in enumerate(
        [
            none.to_feather,
            pandas_hdf(none),
            content(to_numpy(np.save, none.to_records())),
            lambda path: to_excel(path, none),
        ]
    ):
        write(path := tmp_path / str(number))
        assert_same(read(path), none)


class Trap:
    """Makes a file when it is unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_nothing_is_unpickled(tmp_path):
    trap = Trap(tmp_path / "sprung")
    objects = STARS.assign(pmra=trap)
    with warnings.catch_warnings(action="ignore"):
        objects.to_hdf(tmp_path / "objects.h5", key="t")
    for data, what in (
        (pickle.dumps(trap), ""),
        (pickle.dumps(STARS, 0), ""),
        (zipped(**{"a.csv": CSV, "b.pkl": pickle.dumps(trap)}), ""),
        (to_numpy(np.save, objects.to_records()), ""),
        (to_numpy(np.savez, **ARRAYS | {"pmra": objects.pmra.to_numpy()}), "column 'pmra' "),
        (to_numpy(np.savez, table=objects.to_records(), size=1), "array 'table' "),
        ((tmp_path / "objects.h5").read_bytes(), "column 'pmra' "),
    ):
        with pytest.raises(InputError, match=rf"stars\.dat(/b.pkl)?: {what}is pickled"):
            read_content(tmp_path, data)
    STARS.to_hdf(path := tmp_path / "table.h5", key="t", format="table")
    with h5py.File(path, "r+") as file:
        file["t"].attrs["info"] = np.bytes_(pickle.dumps(trap, 0))
    assert_same(read(path), STARS)
    assert not trap.path.exists()


def test_ids_that_a_spreadsheet_holds_as_numbers_are_never_kept(tmp_path):
    # Too few rows for a pattern to show, and one id that a float happens to hold exactly.
    book, few = openpyxl.Workbook(), STARS[:3]
    ids = [str(few.source_id[0]), int(few.source_id[1]), 2**60]
    book.active.append(list(few))
    for given, row in zip(ids, few.itertuples(index=False), strict=True):
        book.active.append([given, *row[1:]])
    book.save(path := tmp_path / "stars.xlsx")
    with pytest.warns(GaiaphaseWarning, match="rounded"):
        *replaced, kept = read(path)["source_id"].to_pylist()
    assert kept == few.source_id[0]
    assert len(replaced) == 2 and max(replaced) < 0


def test_a_tree_of_parquet_files(tmp_path):
    pq.write_to_dataset(pa.table(STARS), tmp_path, partition_cols=["in_qso_candidates", "ruwe"])
    (tmp_path / "_SUCCESS").touch()
    (tmp_path / "_temporary").mkdir()
    sample(seed=2).to_parquet(tmp_path / "_temporary" / "part.parquet")
    assert_same(read(tmp_path), STARS)
    (tmp_path / "more.csv").write_text(CSV)
    with pytest.warns(GaiaphaseWarning, match=r"only its Parquet files .*more\.csv"):
        read(tmp_path)
    (tmp_path / "part.9.parquet").write_bytes(bytes(99))
    with pytest.raises(InputError, match=r"part\.9\.parquet: is not text"):
        read(tmp_path)


def test_an_archive_says_what_it_leaves_out_and_never_a_bad_table(tmp_path):
    with pytest.warns(GaiaphaseWarning, match=r"2 of its 3 files .*stars\.dat/centres\.csv"):
        found = read_content(
            tmp_path,
            zipped(**{"a.csv": CSV, "centres.csv": "ra,dec\n1,2\n", "map.png": b"\x89PNG"}),
        )
    assert_same(found.stars, STARS)
    for bad, cause in (
        (HALVES[1][:-40], "the file is truncated"),
        ("", "is empty"),
        (STARS.drop(columns="pmra").to_csv(), "lacks the required column pmra"),
    ):
        with pytest.raises(InputError, match=rf"stars\.dat/b\.csv: .*{cause}"):
            read_content(tmp_path, zipped(**{"a.csv": HALVES[0], "b.csv": bad}))


def test_a_table_of_the_cds_is_described_by_its_readme(tmp_path):
    stars = STARS[["source_id", "ra", "dec", "pmra", "pmdec", "parallax", "parallax_error"]]
    table = Table.from_pandas(stars)
    for name in table.colnames[1:]:
        table[name].format = ".9f"
    head, _, rows = saved(table, "ascii.mrt").rpartition("-" * 80 + "\n")
    readme = f"{head}{'=' * 80}\n(End)\n"
    archive = tarred({"ReadMe": readme, "table.dat.gz": gzip.compress(rows.encode())}, "w:gz")
    assert_same(read_content(tmp_path, archive).stars, stars)
    with pytest.raises(InputError, match="is a ReadMe"):
        read_content(tmp_path, readme)


REFUSALS = {
    "without column names": to_numpy(np.save, STARS.to_numpy(float)),
    "'ruwe' has 3, so they are no table": to_numpy(np.savez, **ARRAYS | {"ruwe": np.ones(3)}),
    "is a database": b"SQLite format 3\0",
    "is a table in HTML": saved(Table.from_pandas(STARS), "ascii.html"),
    "another kind of document": zipped(**{"[Content_Types].xml": "", "word/document.xml": ""}),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_a_valid_file_that_is_not_read_is_not_called_corrupt(tmp_path, message):
    with pytest.raises(InputError, match=rf"stars\.dat: .*{message}") as caught:
        read_content(tmp_path, REFUSALS[message])
    assert "corrupt" not in str(caught.value).partition("stars.dat")[2]


def test_hdf5_is_not_followed_to_other_files(tmp_path):
    (tmp_path / "other").write_bytes(STARS.ra.to_numpy().tobytes())
    with h5py.File(path := tmp_path / "stars.h5", "w") as file:
        file.update({name: values for name, values in ARRAYS.items() if name != "ra"})
        file.create_dataset("ra", (len(STARS),), "f8", external=str(tmp_path / "other"))
    with pytest.raises(InputError, match="links to its rows"):
        read(path)


def test_limits(tmp_path, monkeypatch):
    with h5py.File(path := tmp_path / "hollow.h5", "w") as file:
        for name in STARS:
            file.create_dataset(name, (10**12,), "f8", chunks=(1000,))
    with pytest.raises(InputError, match="unpacks to over 200 GiB"):
        read(path)
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save(path := tmp_path / "stray.xlsx")
    with pytest.raises(InputError, match="100,000,000 cells"):
        read(path)
    nested = CSV.encode()
    for _ in range(6):
        nested = gzip.compress(nested)
    with pytest.raises(InputError, match="packed over 4 times"):
        read_content(tmp_path, nested)
    monkeypatch.setattr(packing, "MAX_WHOLE_BYTES", path.stat().st_size)
    with pytest.raises(InputError, match="for spreadsheet files"):
        read(path)
    monkeypatch.setattr(packing, "MAX_UNPACKED_BYTES", len(CSV))
    for packed in (zipped(a=CSV, b=CSV), gzip.compress(STARS.to_parquet())):
        with pytest.raises(InputError, match="unpacks to over"):
            read_content(tmp_path, packed)
    monkeypatch.setattr(packing, "MAX_MEMBERS", 2)
    with pytest.raises(InputError, match="over 2 files"):
        read_content(tmp_path, zipped(a="", b="", c=""))
