"""Telling the progress bar and the dashboard how far a search has come."""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
import pyarrow as pa

from gaiaphase.pipeline import schema
from gaiaphase.pipeline.parts import list_parts
from gaiaphase.pipeline.plan import Centres
from gaiaphase.pipeline.store import RunStore
from gaiaphase.pipeline.work import Part

if TYPE_CHECKING:
    from distributed import Client

log = logging.getLogger("gaiaphase")


class Monitor:
    """Counts finished fields. It never stops a search: the dashboard is only a view."""

    def __init__(
        self,
        client: "Client | None",
        fields: Centres,
        left: Centres,
        store: RunStore,
        method: str,
        progress: Callable[[str, int, int], None] | None,
    ) -> None:
        self._client, self._progress = client, progress
        self._done, self._total = len(fields) - len(left), len(fields)
        self._score = schema.SCORE[method]
        self._shown = [name for name in schema.HEADLINE if name in schema.figures(method).names]
        if client is not None:
            self._open_page(client, fields)
            for part in list_parts(store.parts):
                self._publish(part.fields, part.read("detections", [*self._shown, "group"]))
        self._report()

    def add(self, part: Part, *, final: bool) -> None:
        """Count a batch. Failed fields count only when they will not be tried again."""
        statuses = part.fields["status"].to_pylist()
        self._done += len(statuses) - (0 if final else statuses.count(schema.FAILED))
        self._publish(part.fields, part.detections)
        self._report()

    def _report(self) -> None:
        if self._progress and self._total:
            self._progress("fields", self._done, self._total)

    def _open_page(self, client: "Client", fields: Centres) -> None:
        from gaiaphase.pipeline.dashboard import PAGE, SkyPage

        try:
            ra, dec = np.round([fields.ra, fields.dec], 3).tolist()
            page = SkyPage(fields.field_id.tolist(), ra, dec, self._score)
            client.register_plugin(page)
        except Exception as error:  # For one, the scheduler may run where gaiaphase is not.
            log.info(f"the dashboard has no page for the sky: {error}")
            self._client = None
        else:
            if client.dashboard_link:
                log.info(f"The sky so far: {client.dashboard_link.removesuffix('status')}{PAGE}")

    def _publish(self, fields: pa.Table, detections: pa.Table) -> None:
        if self._client is None:
            return
        from gaiaphase.pipeline.dashboard import MAX_CANDIDATES, TOPIC

        ranked = detections.select([*self._shown, "group"]).sort_by([(self._score, "descending")])
        leading = np.sort(np.unique(ranked["group"].to_numpy(), return_index=True)[1])
        update = {
            "fields": fields.select(["field_id", "status"]).to_pydict(),
            "candidates": ranked.take(leading[:MAX_CANDIDATES]).select(self._shown).to_pylist(),
        }
        with suppress(OSError):  # The next task finds out that the scheduler is gone.
            self._client.log_event(TOPIC, update)
