"""A TAP service on loopback. SQLite runs the ADQL, and `faults` makes it misbehave.

It has ESA's quotas once `row_limit` and `time_limit` are set. Those who sign in are free of them.
"""

import base64
import gzip
import math
import re
import sqlite3
import threading
import uuid
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit
from xml.sax.saxutils import escape

import astropy.units as u
import numpy as np
import pandas as pd
from cdshealpix import lonlat_to_healpix

from tests.tables.samples import sample

# The default date is not ISO 8601, which PyVO rejects, as it does those of some of ESA's jobs.
JOB = """<?xml version="1.0" encoding="UTF-8"?>
<uws:job xmlns:uws="http://www.ivoa.net/xml/UWS/v1.0" xmlns:xlink="http://www.w3.org/1999/xlink">
<uws:jobId>{id}</uws:jobId><uws:phase>{phase}</uws:phase>
<uws:startTime>{date}</uws:startTime>
<uws:results><uws:result id="result" xlink:href="{url}/results/result"/></uws:results>{error}
</uws:job>"""
ERROR = '<uws:errorSummary type="fatal"><uws:message>{}</uws:message></uws:errorSummary>'
VOTABLE = """<?xml version="1.0" encoding="UTF-8"?>
<VOTABLE version="1.4" xmlns="http://www.ivoa.net/xml/VOTable/v1.3"><RESOURCE type="results">
<INFO name="QUERY_STATUS" value="OK"/><TABLE>{fields}<DATA>{data}</DATA></TABLE>{overflow}
</RESOURCE></VOTABLE>"""
TOO_LONG = "Maximum execution time (60 s) reached. Job aborted."
FLAGS = ["in_qso_candidates", "in_galaxy_candidates"]
BIAS = "tentative_parallax_bias"
NOT_IN_DR4 = ["phot_bp_rp_excess_factor", "pmra_pmdec_corr", *FLAGS]
KINDS = dict.fromkeys(FLAGS, "boolean") | dict.fromkeys(("source_id", "n", "cell"), "long")


def contains(ra, dec, centre_ra, centre_dec, radius):
    assert radius <= 90
    dec, centre_dec, turn = map(math.radians, (dec, centre_dec, ra - centre_ra))
    haversine = math.sin((dec - centre_dec) / 2) ** 2
    haversine += math.cos(dec) * math.cos(centre_dec) * math.sin(turn / 2) ** 2
    return int(haversine <= math.sin(math.radians(radius) / 2) ** 2)


def gaia_like(rows, ra=(0, 360), dec=(-90, 90), seed=1, drift=0.03):
    """Stars spread evenly over a box. Each id holds a pixel up to `drift` degrees off its star."""
    rng, frame = np.random.default_rng(seed), sample(rows, seed)
    frame["ra"] = rng.uniform(*ra, rows) % 360
    frame["dec"] = np.degrees(np.arcsin(rng.uniform(*np.sin(np.radians(dec)), rows)))
    earlier = np.clip(frame.dec.to_numpy() + rng.uniform(-drift, drift, rows), -90, 90)
    pixels = lonlat_to_healpix(frame.ra.to_numpy() * u.deg, earlier * u.deg, 12).astype(np.int64)
    frame["source_id"] = (pixels << 35) + 128 * np.arange(rows) + 2**33
    return frame.sort_values("source_id", ignore_index=True)


def as_dr4(frame):
    """Without some optional columns, and with a bias that is null for every third star."""
    bias = (np.arange(len(frame)) % 11 - 5) / 16
    bias[::3] = np.nan
    return frame.drop(columns=NOT_IN_DR4).assign(**{BIAS: bias})


def votable(names, rows, overflow):
    """Numbers as BINARY2, as the archive sends them, and text as TABLEDATA."""
    if "column_name" in names:
        fields = [f'<FIELD name="{name}" datatype="char" arraysize="*"/>' for name in names]
        lines = ("".join(f"<TD>{escape(cell)}</TD>" for cell in row) for row in rows)
        data = f"<TABLEDATA>{''.join(f'<TR>{line}</TR>' for line in lines)}</TABLEDATA>"
    else:
        kinds, frame = [KINDS.get(n, "double") for n in names], pd.DataFrame(rows, columns=names)
        # The archive sends this one name in upper case.
        shown = [name.replace("source_id", "SOURCE_ID") for name in names]
        fields = [f'<FIELD name="{n}" datatype="{k}"/>' for n, k in zip(shown, kinds, strict=True)]
        parts = [np.packbits(frame.isna().to_numpy(bool), axis=1)]
        for name, kind in zip(names, kinds, strict=True):
            values = frame[name].to_numpy(">i8" if kind == "long" else ">f8")
            values = np.where(values == 1, b"T", b"F") if kind == "boolean" else values
            parts.append(np.ascontiguousarray(values).view(np.uint8).reshape(-1, values.itemsize))
        text = base64.encodebytes(np.hstack(parts).tobytes()).decode()
        data = f'<BINARY2><STREAM encoding="base64">{text}</STREAM></BINARY2>'
    mark = '<INFO name="QUERY_STATUS" value="OVERFLOW"/>' * overflow
    return VOTABLE.format(fields="".join(fields), data=data, overflow=mark).encode()


class TooLong(sqlite3.Error):
    pass


class TapServer(ThreadingHTTPServer):
    def __init__(self, frame, releases=("dr2", "edr3", "dr3", "dr4")):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/tap"
        self.jobs, self.queries, self.deleted = [], [], []
        # A step (schema, sync, create, run, status, result) to the faults of its next requests, in
        # order. The step "query" takes "error" and "short", for each query of stars or counts.
        self.faults = {}
        self.phase, self.date = None, "2018-04-25 12:00:00 CEST"
        self.waits = ["QUEUED", "EXECUTING"]
        self.row_limit, self.admits_overflow, self.has_sync = None, True, True
        # Time is measured in rows: one for each that is looked at, and `row_time` for each sent.
        self.time_limit, self.row_time, self.timeouts = None, 0, []
        self.ids = np.sort(frame.source_id.to_numpy())
        self.passwords, self.sessions, self.requests = {}, set(), []
        self.on_query = lambda query: None
        self.most_jobs, self.on_run = 0, lambda job: None
        self.released, self.lock = threading.Event(), threading.RLock()
        self.database = sqlite3.connect(":memory:", check_same_thread=False)
        self.database.create_function("CONTAINS", 5, contains)
        tables = {
            "gaiadr4.gaia_source": as_dr4(frame),
            "gaiadr3.gaia_source": frame,
            "gaiaedr3.gaia_source": frame.drop(columns=FLAGS),
            "gaiadr2.gaia_source": frame.drop(columns=[*FLAGS, "ruwe"]),
            "gaiadr2.ruwe": frame[["source_id", "ruwe"]].dropna(),
            "gaiadr2.vari_rrlyrae": frame[["source_id"]][::7],
            "gaiadr3.vari_rrlyrae": frame[["source_id"]][::5],
            "gaiadr4.vari_rrlyrae": frame[["source_id"]][::3],
        }
        for name, table in tables.items():
            if name.split(".")[0].removeprefix("gaia") in releases:
                name = name.replace(".", "_")
                table.to_sql(name, self.database, index=False, chunksize=100_000)
                self.database.execute(f"CREATE INDEX by_{name} ON {name} (source_id)")
        # Some services quote the names that are words of ADQL.
        self.database.execute(
            "CREATE VIEW TAP_SCHEMA_columns AS SELECT "
            "substr(t.name, 1, instr(t.name, '_') - 1) || '.' || "
            "substr(t.name, instr(t.name, '_') + 1) AS table_name, "
            """replace(c.name, 'dec', iif(c.name = 'dec', '"DEC"', 'dec')) AS column_name """
            "FROM sqlite_master AS t, pragma_table_info(t.name) AS c WHERE t.type = 'table'"
        )
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def close(self):
        self.released.set()
        self.shutdown()
        self.server_close()
        with self.lock:
            self.database.close()

    def handle_error(self, request, address):
        """Clients hang up on purpose here."""

    def fault(self, step):
        queue = self.faults.get(step)
        return queue.pop(0) if queue else None

    def rows_examined(self, query):
        """Those in the query's ranges of ids, as with an index; without any ranges, all."""
        ranges = np.array(re.findall(r"BETWEEN (\d+) AND (\d+)", query), dtype=np.int64)
        if not len(ranges):
            return len(self.ids)
        return (
            self.ids.searchsorted(ranges[:, 1], "right") - self.ids.searchsorted(ranges[:, 0])
        ).sum()

    def check_time(self, query, rows_sent):
        if self.rows_examined(query) + self.row_time * rows_sent > (self.time_limit or math.inf):
            self.timeouts.append(query)
            raise TooLong(TOO_LONG)

    def answer(self, query, max_rows, signed_in=False):
        schema = "TAP_SCHEMA" in query
        fault = None if schema else self.fault("query")
        if fault == "error":
            raise sqlite3.Error("the database is restarting")
        limited = not (schema or signed_in)
        if limited:
            self.check_time(query, 0)
        query = re.sub(r"(?<!')(gaiae?dr\d|TAP_SCHEMA)\.", r"\1_", query)
        query = re.sub(r"(?:POINT|CIRCLE)\('ICRS', ([^()]*)\)", r"\1", query)
        with self.lock:
            cursor = self.database.execute(query)
            rows = cursor.fetchall()
        kept = rows[: self.row_limit if limited else None][:max_rows]
        if limited:
            self.check_time(query, len(kept))
        overflow = self.admits_overflow and len(kept) < len(rows)
        kept = kept[: len(kept) * 2 // 3] if fault == "short" else kept
        return votable([name for name, *_ in cursor.description], kept, overflow)

    def live_jobs(self):
        """Those that were started and not deleted."""
        started = {number for number, job in enumerate(self.jobs) if job["phase"] != "PENDING"}
        return started - set(self.deleted)


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def reply(self, status, body=b"", length=None, **headers):
        self.send_response(status)
        for name, value in {**headers, "Content_Length": length or len(body)}.items():
            self.send_header(name.replace("_", "-"), str(value))
        self.end_headers()
        self.wfile.write(body)

    def respond(self, step, body=b"", status=200, **headers):
        fault = self.server.fault(step)
        if isinstance(fault, int):
            self.reply(fault, b"<html><body>Not today</body></html>")
        elif fault == "lost":
            self.reply(500, b"<html><body>Cannot find result 'result' for this job</body></html>")
        elif isinstance(fault, tuple):
            self.reply(fault[0], Location=fault[1])
        elif fault == "stall":
            self.server.released.wait(20)
        elif fault == "cut":
            self.reply(status, body[: len(body) // 2], len(body))
        elif fault == "half":
            self.reply(status, body[: len(body) // 2])
        elif fault == "trickle":
            self.reply(status, length=len(body))
            while not self.server.released.wait(0.02):
                self.wfile.write(b" ")
        elif fault == "html":
            self.reply(200, b"<html><title>Maintenance</title></html>")
        elif fault == "gzip":
            self.reply(status, gzip.compress(body))
        elif fault == "gzip-encoding":
            self.reply(status, gzip.compress(body), Content_Encoding="gzip")
        elif fault != "drop":
            self.reply(status, body, **headers)

    def parse_request(self):
        parsed = super().parse_request()
        self.body = self.rfile.read(int(self.headers["Content-Length"] or 0)).decode()
        self.server.requests.append(f"{self.requestline}\n{self.headers}{self.body}")
        cookie = self.headers.get("Cookie", "").removeprefix("JSESSIONID=")
        self.session = cookie if cookie in self.server.sessions else None
        return parsed

    def sign_in(self, form):
        if [self.server.passwords.get(form["username"][0])] != form["password"]:
            return self.reply(401, f"Bad credentials: {form}".encode())
        self.server.sessions.add(session := uuid.uuid4().hex)
        return self.respond("login", Set_Cookie=f"JSESSIONID={session}; Path=/; Secure; HttpOnly")

    def job(self):
        number = int(urlsplit(self.path).path.split("/")[3])
        return number, self.server.jobs[number], f"{self.server.url}/async/{number}"

    def do_POST(self):
        server = self.server
        form = parse_qs(self.body)
        if "QUERY" in form:
            query, max_rows = form["QUERY"][0], int(form.get("MAXREC", [2000])[0])
            server.queries.append(query)
            server.on_query(query)
        if self.path == "/login":
            self.sign_in(form)
        elif self.path == "/logout":
            server.sessions.discard(self.session)
            self.reply(200)
        elif self.path == "/tap/sync" and server.has_sync:
            try:
                step = "schema" if "TAP_SCHEMA" in query else "sync"
                self.respond(step, server.answer(query, max_rows, bool(self.session)))
            except TooLong:
                self.reply(408, b"Job timeout/aborted.")
            except sqlite3.Error as error:
                self.reply(400, str(error).encode())
        elif self.path == "/tap/async":
            with server.lock:
                url = f"{server.url}/async/{len(server.jobs)}"
                job = {"phase": "PENDING", "query": query, "max_rows": max_rows, "error": ""}
                server.jobs.append(job | {"waits": [], "signed_in": bool(self.session)})
            self.respond("create", status=303, Location=url)
        elif self.path.endswith("/phase") and form["PHASE"] == ["RUN"]:
            _, job, url = self.job()
            if job["phase"] != "PENDING":
                return self.reply(400, b"already started")
            job["phase"] = "EXECUTING"
            server.most_jobs = max(server.most_jobs, len(server.live_jobs()))
            server.on_run(job)
            threading.Thread(target=self.execute, args=(job,), daemon=True).start()
            self.respond("run", status=303, Location=url)
        else:
            self.reply(404)
        return None

    def execute(self, job):
        try:
            job["result"] = self.server.answer(job["query"], job["max_rows"], job["signed_in"])
            job["waits"], job["phase"] = list(self.server.waits), "COMPLETED"
        except sqlite3.Error as error:
            job["error"] = ERROR.format(escape(str(error)))
            job["phase"] = "ABORTED" if isinstance(error, TooLong) else "ERROR"

    def do_GET(self):
        number, job, url = self.job()
        if number in self.server.deleted:
            return self.reply(404, b"no such job")
        if job["signed_in"] and not self.session:
            return self.reply(401, b"not your job")
        if self.path.endswith("/error"):
            return self.reply(200, job.get("detail", "").encode())
        if self.path.endswith("/results/result"):
            return self.respond("result", job["result"])
        phase = job["phase"]
        if phase != "PENDING":
            phase = self.server.phase or (job["waits"].pop(0) if job["waits"] else phase)
        text = JOB.format(
            id=number, phase=phase, url=url, error=job["error"], date=self.server.date
        )
        return self.respond("status", text.encode())

    def do_DELETE(self):
        number, job, _ = self.job()
        self.server.deleted.append(number)
        job.pop("result", None)
        self.reply(303, Location=f"{self.server.url}/async")
