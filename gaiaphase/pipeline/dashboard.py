"""Our page on the Dask dashboard: the sky filling in, and the candidates so far."""

from collections.abc import Mapping
from importlib.resources import files
from typing import Any

import numpy as np
from distributed import Scheduler, SchedulerPlugin
from tornado import web

from gaiaphase.pipeline.schema import FAILED, PENDING
from gaiaphase.sky.projection import separation

PAGE = TOPIC = "gaiaphase"
MAX_CANDIDATES = 100

_SAME_PLACE, _SAME_MOTION = 0.25, 0.5
"""Detections this close, in degrees and mas/yr, are shown once. Only the reduce compares stars."""


class SkyPage(SchedulerPlugin):  # type: ignore[misc]
    """Lives on the scheduler, gathers what the client reports, and serves it."""

    name = TOPIC

    def __init__(self, ids: list[int], ra: list[float], dec: list[float], score: str) -> None:
        self.ra, self.dec, self.score = ra, dec, score
        self.status = dict.fromkeys(ids, PENDING)
        self.candidates: list[Mapping[str, float]] = []

    async def start(self, scheduler: Scheduler) -> None:
        """Add the page to the scheduler's web server, under whatever prefix that has."""
        path = f"(?:/.*)?/{PAGE}"
        # The handlers look the plugin up by name, so a later run takes over the page.
        if not getattr(scheduler, "has_gaiaphase_page", False):
            routes = [(path, _Page), (f"{path}.json", _State, {"scheduler": scheduler})]
            scheduler.http_application.add_handlers(".*$", routes)
            scheduler.has_gaiaphase_page = True

    def log_event(self, topic: str, msg: Mapping[str, Any]) -> None:
        """Take in the report of a batch."""
        if topic != TOPIC:
            return
        for field, status in zip(msg["fields"]["field_id"], msg["fields"]["status"], strict=True):
            if self.status.get(field) in (PENDING, FAILED):
                self.status[field] = status
        ranked = sorted([*self.candidates, *msg["candidates"]], key=lambda row: -row[self.score])
        ra, dec, pmra, pmdec = (
            np.array([row[name] for row in ranked])[:, None]
            for name in ("ra", "dec", "pmra", "pmdec")
        )
        same = (separation(ra, dec, ra.T, dec.T) < _SAME_PLACE) & (
            np.hypot(pmra - pmra.T, pmdec - pmdec.T) < _SAME_MOTION
        )
        first = np.flatnonzero(~np.tril(same, -1).any(axis=1))
        self.candidates = [ranked[index] for index in first[:MAX_CANDIDATES]]


class _Page(web.RequestHandler):
    def get(self) -> None:
        self.write(files(__package__).joinpath("dashboard.html").read_text(encoding="utf-8"))


class _State(web.RequestHandler):
    def initialize(self, scheduler: Scheduler) -> None:
        self.page: SkyPage = scheduler.plugins[TOPIC]

    def get(self) -> None:
        page = self.page
        state: dict[str, object] = {
            "run": id(page),
            "status": "".join(status[0] for status in page.status.values()),
            "candidates": page.candidates,
        }
        if self.get_argument("run", "") != str(id(page)):
            state |= {"ra": page.ra, "dec": page.dec}
        self.write(state)
