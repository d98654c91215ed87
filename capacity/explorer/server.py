"""Serving the page to this machine's own browser, and to nobody else."""

import asyncio
import os
from collections.abc import Callable, Container
from functools import partial
from socket import socket
from typing import Any

from bokeh.application import Application
from bokeh.application.handlers.function import FunctionHandler
from bokeh.document import Document
from bokeh.resources import Resources
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from bokeh.server.views.static_handler import StaticHandler
from tornado.httpserver import HTTPServer
from tornado.httputil import HTTPServerRequest
from tornado.ioloop import IOLoop
from tornado.netutil import bind_sockets
from tornado.web import ErrorHandler, RequestHandler

from capacity.explorer.draft import Draft, History, Step
from capacity.explorer.focus import focus_of
from capacity.explorer.visit import TabState, Visit
from capacity.model import Switch
from capacity.support.errors import InputError

_LOOPBACK = "127.0.0.1"


def serve(switch: Switch, port: int, announce: Callable[[str], None]) -> None:
    """Serve until interrupted, and tell `announce` the address. Port 0 is any free one."""
    try:
        sockets = bind_sockets(port, _LOOPBACK)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise InputError(
            f"port {port} cannot be used: {reason}. Leave --port out to take a free one."
        ) from None
    first = Draft.of(switch)
    asyncio.run(
        _serve(TabState(first, History((Step(first),)), focus_of(switch)), sockets, announce)
    )


async def _serve(opening: TabState, sockets: list[socket], announce: Callable[[str], None]) -> None:
    port = sockets[0].getsockname()[1]
    visits: dict[str, TabState] = {}

    def open_page(document: Document) -> None:
        """Start a visit, from where the one in the address left off. That one stays as it is."""
        context: Any = document.session_context
        earlier = context.request.arguments.get("visit", [b""])[0].decode(errors="replace")
        document.template_variables["visit"] = context.id
        Visit(visits.get(earlier, opening), document, partial(visits.__setitem__, context.id))

    application = _OwnPageOnly(Application(FunctionHandler(open_page)), port, visits)
    listener = HTTPServer(application)
    listener.add_sockets(sockets)
    BaseServer(IOLoop.current(), application, listener).start()
    announce(f"http://{_LOOPBACK}:{port}/")
    await asyncio.Event().wait()


class _KnownVisit(RequestHandler):
    """Tells a tab that has lost its connection whether reloading would keep its changes."""

    def initialize(self, visits: Container[str]) -> None:
        self._visits = visits

    def get(self, visit: str) -> None:
        self.set_status(204 if visit in self._visits else 404)


class _OwnPageOnly(BokehTornado):
    """Bokeh checks only the origin of its websocket. This checks every request.

    Any site open in the browser can send requests to the loopback address, and can read the
    replies if it points a host name of its own there.
    """

    def __init__(self, application: Application, port: int, visits: Container[str]) -> None:
        names = (_LOOPBACK, "localhost")
        hosts = [f"{name}:{port}" for name in names]
        super().__init__(
            {"/": application},
            extra_websocket_origins=hosts,
            extra_patterns=[("/visits/(.*)", _KnownVisit, {"visits": visits})],
            # A page that takes longer than this to load finds its session gone, and stays blank.
            unused_session_lifetime_milliseconds=60_000,
        )
        self._own_hosts = names if port == 80 else hosts

    def resources(self, absolute_url: str | bool | None = None) -> Resources:
        """Serve the scripts from here whatever BOKEH_RESOURCES says, and only those in use."""
        return Resources(
            mode="server",
            root_url="/",
            path_versioner=StaticHandler.append_version,
            components=["bokeh", "bokeh-widgets"],
        )

    def find_handler(self, request: HTTPServerRequest, **options: Any) -> Any:
        host = request.headers.get("Host", "").lower()
        # Scripts and frames are fetched with no Origin.
        from_here = request.headers.get("Sec-Fetch-Site") in (None, "none", "same-origin")
        own = (
            host in self._own_hosts
            and request.headers.get("Origin") in (None, f"http://{host}")
            and (from_here or _follows_a_link(request))
        )
        if not own:
            return self.get_handler_delegate(request, ErrorHandler, {"status_code": 403})
        return super().find_handler(request, **options)


def _follows_a_link(request: HTTPServerRequest) -> bool:
    """Tell whether the page is to fill a whole tab, which the site that led there cannot read."""
    purpose = request.headers.get("Sec-Fetch-Mode"), request.headers.get("Sec-Fetch-Dest")
    return (request.method, request.path, *purpose) == ("GET", "/", "navigate", "document")
