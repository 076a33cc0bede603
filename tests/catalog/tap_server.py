"""A TAP service on loopback. SQLite runs the ADQL, and `faults` makes it misbehave."""

import gzip
import io
import math
import re
import sqlite3
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit
from xml.sax.saxutils import escape

import numpy as np
from astropy.coordinates import angular_separation
from astropy.io.votable import from_table
from astropy.io.votable.tree import Info
from astropy.table import MaskedColumn, Table

JOB = """<?xml version="1.0" encoding="UTF-8"?>
<uws:job xmlns:uws="http://www.ivoa.net/xml/UWS/v1.0" xmlns:xlink="http://www.w3.org/1999/xlink">
<uws:jobId>{id}</uws:jobId><uws:phase>{phase}</uws:phase>
<uws:results><uws:result id="result" xlink:href="{url}/results/result"/></uws:results>{error}
</uws:job>"""
ERROR = '<uws:errorSummary type="fatal"><uws:message>{}</uws:message></uws:errorSummary>'
FLAGS = ["in_qso_candidates", "in_galaxy_candidates"]


def contains(point, circle):
    ra, dec, centre_ra, centre_dec, radius = map(math.radians, numbers(point, circle))
    return int(angular_separation(ra, dec, centre_ra, centre_dec) <= radius)


def numbers(*shapes):
    return [float(number) for shape in shapes for number in shape.split()]


class TapServer(ThreadingHTTPServer):
    def __init__(self, frame):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/tap"
        self.jobs, self.queries, self.deleted = [], [], []
        # A step (create, run, status, result) to the faults of its next requests, in order.
        self.faults = {}
        self.phase = None
        self.row_limit, self.admits_overflow = None, True
        self.released = threading.Event()
        self.database = sqlite3.connect(":memory:", check_same_thread=False)
        self.database.create_function("CONTAINS", 2, contains)
        for shape in ("POINT", "CIRCLE"):
            self.database.create_function(shape, -1, lambda _, *xs: " ".join(map(repr, xs)))
        tables = {
            "gaiadr3.gaia_source": frame,
            "gaiaedr3.gaia_source": frame.drop(columns=FLAGS),
            "gaiadr2.gaia_source": frame.drop(columns=[*FLAGS, "ruwe"]),
            "gaiadr2.ruwe": frame[["source_id", "ruwe"]].dropna(),
            "gaiadr2.vari_rrlyrae": frame[["source_id"]][::7],
            "gaiadr3.vari_rrlyrae": frame[["source_id"]][::5],
        }
        for name, table in tables.items():
            table.to_sql(name.replace(".", "_"), self.database, index=False)
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()

    def close(self):
        self.released.set()
        self.shutdown()
        self.server_close()
        self.database.close()

    def handle_error(self, request, address):
        """Clients hang up on purpose here."""

    def answer(self, query):
        cursor = self.database.execute(re.sub(r"(gaiae?dr\d)\.", r"\1_", query))
        rows = cursor.fetchall()
        kept, table = rows[: self.row_limit], Table()
        for place, (name, *_) in enumerate(cursor.description):
            kind = bool if name in FLAGS else np.int64 if name in ("source_id", "n") else float
            # The archive sends this one name in upper case.
            table[name.replace("source_id", "SOURCE_ID")] = MaskedColumn(
                [row[place] or 0 for row in kept],
                mask=[row[place] is None for row in kept],
                dtype=kind,
            )
        file, stream = from_table(table), io.BytesIO()
        overflow = self.admits_overflow and len(kept) < len(rows)
        status = Info(name="QUERY_STATUS", value="OVERFLOW" if overflow else "OK")
        file.resources[0].infos.append(status)
        file.to_xml(stream, tabledata_format="binary2")
        return stream.getvalue()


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
        queue = self.server.faults.get(step)
        fault = queue.pop(0) if queue else None
        if isinstance(fault, int):
            self.reply(fault, b"<html><body>Not today</body></html>")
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

    def job(self):
        number = int(urlsplit(self.path).path.split("/")[3])
        return number, self.server.jobs[number], f"{self.server.url}/async/{number}"

    def do_POST(self):
        form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
        if self.path == "/tap/async":
            self.server.queries.append(form["QUERY"][0])
            self.server.jobs.append({"phase": "PENDING", "query": form["QUERY"][0], "error": ""})
            url = f"{self.server.url}/async/{len(self.server.jobs) - 1}"
            self.respond("create", status=303, Location=url)
        elif self.path.endswith("/phase") and form["PHASE"] == ["RUN"]:
            _, job, url = self.job()
            if job["phase"] != "PENDING":
                return self.reply(400, b"already started")
            try:
                job["result"] = self.server.answer(job["query"])
                job["phase"], job["polls"] = self.server.phase or "COMPLETED", 0
            except sqlite3.Error as error:
                job["phase"], job["error"] = "ERROR", ERROR.format(escape(str(error)))
            self.respond("run", status=303, Location=url)
        else:
            self.reply(404)
        return None

    def do_GET(self):
        number, job, url = self.job()
        if self.path.endswith("/results/result"):
            return self.respond("result", job["result"])
        job["polls"] = job.get("polls", 0) + 1
        busy = job["phase"] == "COMPLETED" and job["polls"] < 3
        phase = "EXECUTING" if busy else job["phase"]
        text = JOB.format(id=number, phase=phase, url=url, error=job["error"])
        return self.respond("status", text.encode())

    def do_DELETE(self):
        self.server.deleted.append(self.job()[0])
        self.reply(303, Location=f"{self.server.url}/async")
