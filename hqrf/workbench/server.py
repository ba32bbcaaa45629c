"""Serving the workbench to one person, on this machine alone.

It is guarded as Jupyter Server is. A random token in the first address becomes a cookie. A request
must name this machine as its host, which prevents DNS rebinding, and must come from the page.
"""

import asyncio
import logging
import secrets
import socket
import threading
import webbrowser
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import msgspec
from tornado.httpserver import HTTPServer
from tornado.netutil import bind_sockets
from tornado.web import Application, RequestHandler

from hqrf.core.errors import ConfigError, HqrfError, MachineError
from hqrf.core.limits import MAX_REQUEST_BYTES
from hqrf.core.notices import inform
from hqrf.io.assets import read_assets
from hqrf.io.atomic import write_text
from hqrf.review.page import document
from hqrf.workbench.compiling import load_kernels
from hqrf.workbench.requests import Workbench, answerer
from hqrf.workbench.study import Study

USUAL_PORT = 8642

_LOOPBACK = "127.0.0.1"
_OWN_NAMES = (_LOOPBACK, "localhost", "[::1]")  # with any port, as an SSH tunnel may have another
_THREADS = 8
_TYPES = {".js": "text/javascript", ".css": "text/css", ".html": "text/html"}
_HEAD = """<link rel="icon" href="data:,">
<link rel="stylesheet" href="review/assets/page.css">
<link rel="stylesheet" href="workbench/assets/workbench.css">
<script type="module" src="workbench/assets/main.js"></script>"""
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; "
    "frame-ancestors 'none'",
    "X-Frame-Options": "DENY",
    "X-Content-Type-Options": "nosniff",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


def open_workbench(
    config: str | Path,
    *,
    masks: str | Path | None = None,
    port: int | None = None,
    no_browser: bool = False,
) -> None:
    """Print the address of a study's workbench, open it in a browser, and serve it until Ctrl-C.

    `masks` is the folder of masks, by default ``masks`` beside the config. The `port` 0 takes a
    free one, and so does the default if the usual one is in use.
    """
    study = Study(Path(config), None if masks is None else Path(masks))
    sockets, token = _listen(port), secrets.token_hex(24)
    address = f"http://{_LOOPBACK}:{sockets[0].getsockname()[1]}/?token={token}"
    print(address, flush=True)
    inform("The workbench is at this address until you press Ctrl-C. Share it with nobody.")
    with TemporaryDirectory() as private:
        if not no_browser:  # through a file, as other users can read a command's arguments
            page = Path(private, "workbench.html")
            write_text(page, f'<meta http-equiv="refresh" content="0; url={address}">')
            threading.Thread(target=webbrowser.open, args=[page.as_uri()], daemon=True).start()
        threading.Thread(target=load_kernels, daemon=True).start()
        asyncio.run(serve(study, sockets, token))


async def serve(study: Study, sockets: list[socket.socket], token: str) -> None:
    files = {"": (document("hqrf", _HEAD) + read_assets("hqrf.workbench", ".html")["parts.html"])}
    for package in ("review", "workbench"):
        for suffix in (".js", ".css"):
            assets = read_assets(f"hqrf.{package}", suffix)
            files |= {f"{package}/assets/{name}": text for name, text in assets.items()}
    logging.getLogger("tornado").setLevel(logging.ERROR)  # its warnings would show the token
    with ThreadPoolExecutor(_THREADS) as threads:
        settings = {"token": token, "files": files, "threads": threads}
        application = Application(
            [(r"/api/(\w+)", _Api), (r"/(.*)", _Files)],
            log_function=lambda _: None,
            workbench=Workbench(study),
            **settings,  # type: ignore[arg-type]
        )
        server = HTTPServer(application, max_body_size=MAX_REQUEST_BYTES)
        server.add_sockets(sockets)
        try:
            await asyncio.Event().wait()
        finally:
            server.stop()


def _listen(port: int | None) -> list[socket.socket]:
    try:
        return bind_sockets(USUAL_PORT if port is None else port, _LOOPBACK)
    except OSError as error:
        if port is None:
            return _listen(0)
        raise ConfigError(f"cannot use the port {port}: {error.strerror}. Give another.") from None


class _Guarded(RequestHandler):
    def set_default_headers(self) -> None:
        for name, value in _HEADERS.items():
            self.set_header(name, value)

    def prepare(self) -> None:
        request, token = self.request, self.settings["token"]
        origin = request.headers.get("Origin")
        is_from_page = origin == f"http://{request.host}" or (
            not origin and request.method == "GET"
        )
        if "Host" not in request.headers or request.host_name not in _OWN_NAMES or not is_from_page:
            return self.refuse(403, "The workbench answers only its own page, on localhost.")
        # A browser shares cookies between ports, and there may be a workbench on each.
        cookie = f"hqrf-{request.host.rpartition(':')[2]}"
        given = self.get_query_argument("token", "") if request.method == "GET" else ""
        offers = given, self.get_cookie(cookie) or ""
        if not any(secrets.compare_digest(one.encode(), token.encode()) for one in offers):
            return self.refuse(403, "Open the address that 'hqrf open' printed, with its token.")
        if given:
            # "Lax" lets the cookie follow the private file's redirection, but no site's POST.
            self.set_cookie(cookie, token, httponly=True, samesite="Lax")
            self.redirect("/")
        return None

    def refuse(self, status: int, words: str) -> None:
        self.set_status(status)
        self.set_header("Content-Type", "text/plain; charset=utf-8")
        self.finish(words.encode(errors="replace"))

    def write_error(self, status_code: int, **_: Any) -> None:
        self.refuse(status_code, "hqrf failed on this request. The terminal may say why.")


class _Files(_Guarded):
    def get(self, name: str) -> None:
        if (text := self.settings["files"].get(name)) is None:
            return self.refuse(404, "There is no such page.")
        self.set_header("Content-Type", f"{_TYPES[Path(name).suffix or '.html']}; charset=utf-8")
        self.finish(text)
        return None


class _Api(_Guarded):
    async def post(self, name: str) -> None:
        """Answer a request. The page tries again after the status 507, but after no other."""
        if not (answer := answerer(self.settings["workbench"], name)):
            return self.refuse(404, "There is no such request.")
        try:
            body = await asyncio.wrap_future(
                self.settings["threads"].submit(_encoded, answer, self.request.body)
            )
        except msgspec.DecodeError as error:
            return self.refuse(400, f"The request is malformed: {error}.")
        except (MachineError, MemoryError) as error:
            return self.refuse(507, str(error) or "there is not enough memory.")
        except HqrfError as error:
            return self.refuse(409, str(error))
        self.set_header("Content-Type", "application/octet-stream")
        self.finish(body)
        return None


def _encoded(answer: Any, body: bytes) -> bytes:
    found = answer(body)
    return found if isinstance(found, bytes) else msgspec.json.encode(found)
