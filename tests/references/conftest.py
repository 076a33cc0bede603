import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

import pytest
from astropy.coordinates.name_resolve import sesame_url

from gaiaphase.references import downloads


class Pages(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def do_GET(self):
        self.server.asked.append(unquote(self.path))
        body = self.server.pages.get(unquote(self.path), 404)
        body = body.pop(0) if isinstance(body, list) else body
        if body == "stall":
            self.server.released.wait(20)
        elif isinstance(body, int):
            self.send_error(body)
        else:
            self.send_response(200)
            self.end_headers()
            self.wfile.write(body)


@pytest.fixture(autouse=True)
def web(monkeypatch, tmp_path):
    """Stands in for GitHub and Sesame."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Pages) as server:
        server.pages, server.asked, server.released = {}, [], threading.Event()
        url = f"http://127.0.0.1:{server.server_port}"
        monkeypatch.setattr(downloads, "BASE_URL", url)
        monkeypatch.setattr(downloads, "ARCHIVES_URL", url)
        monkeypatch.setattr(downloads, "PAUSES", (0, 0))
        monkeypatch.setenv(downloads.CACHE_VARIABLE, str(tmp_path / "cache"))
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        with sesame_url.set([f"{url}/sesame/"]):
            yield server
        server.released.set()
        server.shutdown()
