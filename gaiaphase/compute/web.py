"""A page of our own on the Dask dashboard. It is only a view, and never stops the work."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, Protocol

from distributed import Client, Scheduler, SchedulerPlugin
from tornado import web

from gaiaphase.errors import log

PAGE = "gaiaphase"


class View(Protocol):
    """What the page shows. It lives on the scheduler."""

    def html(self) -> str: ...

    def update(self, news: Mapping[str, Any]) -> None: ...

    def state(self, known_run: str) -> dict[str, object]: ...


def open_page(client: Client, view: View) -> Callable[[Mapping[str, Any]], None]:
    """Serve a view at /gaiaphase and its state at /gaiaphase.json; return what updates it."""
    try:
        client.register_plugin(_Plugin(view))
    except Exception as error:  # For one, the scheduler may run where gaiaphase is not.
        log.info(f"the dashboard has no page for the sky: {error}")
        return lambda _: None
    if client.dashboard_link:
        log.info(f"The sky so far: {client.dashboard_link.removesuffix('status')}{PAGE}")

    def tell(news: Mapping[str, Any]) -> None:
        with suppress(OSError):  # The next task finds out that the scheduler is gone.
            client.log_event(PAGE, news)

    return tell


class _Plugin(SchedulerPlugin):  # type: ignore[misc]
    name = PAGE

    def __init__(self, view: View) -> None:
        self.view = view

    async def start(self, scheduler: Scheduler) -> None:
        # The handler looks the plugin up by name, so a later run takes over the page.
        if not getattr(scheduler, "has_gaiaphase_page", False):
            route = (rf"(?:/.*)?/{PAGE}(\.json)?", _Handler, {"scheduler": scheduler})
            scheduler.http_application.add_handlers(".*$", [route])
            scheduler.has_gaiaphase_page = True

    def log_event(self, topic: str, msg: Mapping[str, Any]) -> None:
        if topic == PAGE:
            self.view.update(msg)


class _Handler(web.RequestHandler):
    def initialize(self, scheduler: Scheduler) -> None:
        self.view: View = scheduler.plugins[PAGE].view

    def get(self, json: str | None) -> None:
        self.write(self.view.state(self.get_argument("run", "")) if json else self.view.html())
