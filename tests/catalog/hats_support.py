"""Small catalogues, and a loopback server that misbehaves on request."""

import re
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote, urlsplit

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from gaiaphase.catalog.hats_format import CatalogRecord
from gaiaphase.catalog.hats_partition import iter_partition
from gaiaphase.catalog.hats_read import open_catalog
from gaiaphase.catalog.hats_write import finish_catalog, write_partition
from gaiaphase.sky.healpix import pixel_of
from gaiaphase.tables.stars import floats


def random_stars(count, seed=0, ra=(0, 360), dec=(-90, 90)):
    """A star table, sorted by id, of which about half passes the default cuts."""
    rng = np.random.default_rng(seed)
    ids = 2**61 + seed * 2**50 + np.cumsum(rng.integers(1, 10**6, count)) * 128
    return pa.table(
        {
            "source_id": ids,
            "ra": rng.uniform(*ra, count),
            "dec": np.degrees(np.arcsin(rng.uniform(*np.sin(np.radians(dec)), count))),
            "pmra": rng.normal(0, 4, count),
            "pmdec": rng.normal(0, 4, count),
            "parallax": pa.array(rng.normal(0.3, 0.6, count), mask=rng.random(count) < 0.05),
            "parallax_error": rng.uniform(0.1, 0.8, count),
            "phot_g_mean_mag": pa.array(
                rng.uniform(15, 21, count).astype("f4"), mask=rng.random(count) < 0.05
            ),
            "in_qso_candidates": rng.random(count) < 0.1,
        }
    )


def write_catalog(root, stars, order=0, **record):
    pixels = pixel_of(floats(stars, "ra"), floats(stars, "dec"), order)
    cells = [(order, int(pixel)) for pixel in np.unique(pixels)]
    for cell in cells:
        write_partition(root, *cell, stars.filter(pixels == cell[1]))
    finish_catalog(root, name="test", partitions=cells, record=CatalogRecord(**record))
    return root


def write_foreign(root, table, *, folders=False, metadata=True, kind="object", position=None):
    """An order-0 catalogue as another tool might write it, with any columns."""
    ra, dec = position or ("ra", "dec")
    pixels, footers = pixel_of(floats(table, ra), floats(table, dec), 0), []
    for pixel in np.unique(pixels):
        rows = table.filter(pixels == pixel)
        parts = (
            {"/a.parquet": rows[:10], "/b.parquet": rows[10:]} if folders else {".parquet": rows}
        )
        for suffix, part in parts.items():
            name = f"Norder=0/Dir=0/Npix={pixel}{suffix}"
            (root / "dataset" / name).parent.mkdir(parents=True, exist_ok=True)
            pq.write_table(part, root / "dataset" / name, metadata_collector=footers)
            footers[-1].set_file_path(name)
    pq.write_metadata(table.schema, root / "dataset/_common_metadata")
    if metadata:
        pq.write_metadata(table.schema, root / "dataset/_metadata", metadata_collector=footers)
    lines = "".join(f"0,{pixel}\n" for pixel in np.unique(pixels))
    (root / "partition_info.csv").write_text(f"Norder,Npix\n{lines}")
    (root / "properties").write_text(
        f"obs_collection=foreign\ndataproduct_type={kind}\nhats_nrows={len(table)}\n"
        f"hats_col_ra={ra}\nhats_col_dec={dec}\nhats_npix_suffix={'/' if folders else '.parquet'}\n"
        "hats_primary_table_url=main\nhats_margin_threshold=10\nhats_index_column=source_id\n"
    )
    return root


def write_collection(root, main):
    (root / "collection.properties").write_text(
        f"obs_collection=all\nhats_primary_table_url={main}\n"
    )


def read_all(source, columns=None):
    """Every star of a catalogue, sorted by id."""
    partitions = open_catalog(source, columns=columns or {}).partitions
    parts = [part for partition in partitions for part in iter_partition(partition)]
    return pa.concat_tables(parts).sort_by("source_id")


class Handler(BaseHTTPRequestHandler):
    """Serves files by HTTP, and by just enough of S3: HEAD and the listing of a prefix."""

    def log_message(self, *_):
        pass

    def do_HEAD(self):
        self.do_GET()

    def do_GET(self):
        server, url = self.server, urlsplit(self.path)
        path = server.root / unquote(url.path).lstrip("/")
        server.asked.append(path)
        fault = server.fault(path)
        if fault == "stall":
            server.closing.wait(5)
        elif isinstance(fault, int):
            self.reply(fault, b"no")
        elif "list-type" in url.query:
            self.list_prefix(path, parse_qs(url.query).get("prefix", [""])[0])
        elif not path.is_file():
            self.reply(server.absent, b"")
        else:
            self.send_file(path.read_bytes(), fault)

    def send_file(self, data, fault):
        span = re.fullmatch(r"bytes=(\d*)-(\d*)", self.headers.get("Range", ""))
        if not (span and self.server.ranges):
            return self.reply(200, data, cut=fault == "truncate")
        if not span[1] and self.server.ranges == "no suffix":
            return self.reply(416, b"")
        first = int(span[1]) if span[1] else max(len(data) - int(span[2]), 0)
        last = min(int(span[2]), len(data) - 1) if span[1] and span[2] else len(data) - 1
        first += fault == "shift"
        sent = f"bytes {first}-{last}/{len(data)}"
        return self.reply(206, data[first : last + 1], sent, cut=fault == "truncate")

    def list_prefix(self, bucket, prefix):
        files = [(str(p.relative_to(bucket)), p) for p in bucket.rglob("*") if p.is_file()]
        entries = "".join(
            f"<Contents><Key>{key}</Key><Size>{path.stat().st_size}</Size></Contents>"
            for key, path in files
            if key.startswith(prefix)
        )
        self.reply(200, f"<ListBucketResult>{entries}</ListBucketResult>".encode())

    def reply(self, status, body, sent=None, cut=False):
        with suppress(ConnectionError):
            self.send_response(status)
            self.send_header("Content-Length", str(len(body)))
            if sent:
                self.send_header("Content-Range", sent)
            self.end_headers()
            if self.command == "GET":
                self.server.sent += len(body)
                self.wfile.write(body[: len(body) // 2] if cut else body)


@contextmanager
def serve(root, *, ranges=True, absent=404):
    """Yield a server of `root`. Set its `fault` to a function of the path that is asked for."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.root, server.ranges, server.absent = root, ranges, absent
        server.asked, server.sent, server.closing = [], 0, threading.Event()
        server.url, server.fault = f"http://127.0.0.1:{server.server_port}", lambda _: None
        thread = threading.Thread(target=server.serve_forever, args=(0.01,))
        thread.start()
        try:
            yield server
        finally:
            server.closing.set()
            server.shutdown()
            thread.join()
