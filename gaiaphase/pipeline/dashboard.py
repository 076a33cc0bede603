"""How far a search has come: for the progress bar, and for the sky on the Dask dashboard."""

from collections.abc import Mapping
from importlib.resources import files
from typing import Any

import numpy as np

from gaiaphase.compute.driver import Driver
from gaiaphase.pipeline import schema
from gaiaphase.pipeline.parts import Part
from gaiaphase.pipeline.plan import Centres
from gaiaphase.sky.crossmatch import Points, pairs
from gaiaphase.sky.projection import PHASE_SPACE

MAX_CANDIDATES = 100
_SAME_PLACE, _SAME_MOTION = 0.25, 0.5
"""Detections this close, in degrees and mas/yr, are shown once. Only the reduce compares stars."""


class SkyView:
    """The sky filling in, and the leading detections."""

    def __init__(self, fields: Centres, score: str) -> None:
        fields, wide = fields[fields.scale == 2], fields[fields.scale > 2]
        self.ra, self.dec = np.round([fields.ra, fields.dec], 3).tolist()
        self.wide = np.round([wide.ra, wide.dec, wide.scale], 3).T.tolist()
        self.wide_status = dict.fromkeys(wide.field_id.tolist(), schema.PENDING)
        self.status = dict.fromkeys(fields.field_id.tolist(), schema.PENDING)
        self.score, self.candidates = score, list[Mapping[str, float]]()

    def html(self) -> str:
        """The page, whose script asks for `state`."""
        return files(__package__).joinpath("dashboard.html").read_text(encoding="utf-8")

    def update(self, news: Mapping[str, Any]) -> None:
        """Take in the report of a batch."""
        for number, status in zip(news["field_id"], news["status"], strict=True):
            statuses = self.wide_status if number in self.wide_status else self.status
            if statuses.get(number) in (schema.PENDING, schema.FAILED):
                statuses[number] = status
        ranked = sorted([*self.candidates, *news["candidates"]], key=lambda row: -row[self.score])
        points = Points.of({name: [row[name] for row in ranked] for name in PHASE_SPACE})
        own, other = pairs(points, points, _SAME_PLACE)
        is_repeat = (other < own) & (points[own].motion_difference(points[other]) < _SAME_MOTION)
        first = np.setdiff1d(np.arange(len(ranked)), own[is_repeat])
        self.candidates = [ranked[index] for index in first[:MAX_CANDIDATES]]

    def state(self, known_run: str) -> dict[str, object]:
        """What the page draws. The centres are left out if it has those of this run."""
        state: dict[str, object] = {"run": id(self), "candidates": self.candidates}
        for name, statuses in (("status", self.status), ("wide_status", self.wide_status)):
            state[name] = "".join(status[0] for status in statuses.values())
        if known_run != str(id(self)):
            state |= {"ra": self.ra, "dec": self.dec, "wide": self.wide}
        return state


class Monitor:
    """Counts finished fields, and shows them on the dashboard if there is one."""

    def __init__(
        self, driver: Driver, fields: Centres, left: Centres, saved: list[Part], method: str
    ) -> None:
        self._driver, self._done, self._total = driver, len(fields) - len(left), len(fields)
        self._score, self._tell = schema.SCORE[method], None
        known = schema.figures(method).names
        self._shown = [name for name in (*schema.HEADLINE, "r_half", "scale") if name in known]
        if driver.client:
            from gaiaphase.compute.web import open_page

            self._tell = open_page(driver.client, SkyView(fields, self._score))
            for part in saved:
                self._publish(part)
        driver.report("fields", self._done, self._total)

    def add(self, part: Part, *, final: bool) -> None:
        """Count a batch. Failed fields count only when they will not be tried again."""
        statuses = part.fields["status"].to_pylist()
        self._done += len(statuses) - (0 if final else statuses.count(schema.FAILED))
        self._publish(part)
        self._driver.report("fields", self._done, self._total)

    def _publish(self, part: Part) -> None:
        if self._tell:
            detections = part.read("detections", [*self._shown, "group", "reason"])
            shown = detections.filter(detections["reason"].is_null())
            ranked = shown.sort_by([(self._score, "descending")])
            leading = np.sort(np.unique(ranked["group"].to_numpy(), return_index=True)[1])
            rows = ranked.take(leading[:MAX_CANDIDATES]).select(self._shown).to_pylist()
            news = part.fields.select(["field_id", "status"]).to_pydict()
            self._tell(news | {"candidates": rows})
