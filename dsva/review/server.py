"""The web server of the review page.

It listens only on 127.0.0.1, but other users of the machine can reach that address too. So the
address that dsva prints holds a random token. The first request exchanges the token for a cookie,
and nothing is served to a request that has neither.
"""

import asyncio
import logging
import secrets
import signal
import webbrowser
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext, suppress
from hmac import compare_digest
from html import escape
from math import isfinite
from pathlib import Path
from socket import socket
from tempfile import TemporaryDirectory
from threading import Thread
from typing import Any
from urllib.parse import urlsplit

from bokeh.application import Application
from bokeh.application.handlers import FunctionHandler
from bokeh.resources import Resources
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from bokeh.server.views.ws import WSHandler
from tornado.httpserver import HTTPServer
from tornado.ioloop import IOLoop
from tornado.netutil import bind_sockets
from tornado.web import RequestHandler

from dsva.errors import InputError
from dsva.review.page import ReviewPage
from dsva.review.session import ReviewSession

HOST = "127.0.0.1"
"""The address on which the server listens. Other machines can reach it only through a tunnel."""
_PAGE_TEMPLATE = """
{% block postamble %}<link rel="icon" href="data:,">
<style>html, body { font-family: sans-serif; min-width: 1150px; min-height: 600px; }</style>
{% endblock %}
"""
"""Additions to Bokeh's HTML page. The empty icon stops the browser from asking for one, and the
minimum size keeps the plots readable in a small window."""


class _RefusalHandler(RequestHandler):
    """Handles a request that has neither the token nor the cookie."""

    def prepare(self) -> None:
        """Answer with the status 403 (forbidden), and tell the user which address to open."""
        self.set_status(403)
        self.set_header("Content-Type", "text/plain")
        self.finish("Open the whole address that dsva review printed, with its token.\n")


class _LoginHandler(RequestHandler):
    """Handles a request whose address holds the right token."""

    def initialize(self, cookie_name: str, token: str) -> None:
        """Store the `token` in a cookie, which the browser sends with its later requests.

        The cookie names no path, so the browser uses the path of this request. Behind a proxy, the
        token is then not sent to the other applications that the proxy serves.
        """
        self.set_cookie(cookie_name, token, path="", httponly=True, samesite="Lax")

    def get(self) -> None:
        """Redirect to the review page, which takes the token out of the browser's address bar."""
        self.redirect("./")  # A relative address keeps any path prefix of a proxy.


class _PromptSocketHandler(WSHandler):
    """Bokeh's WebSocket, which sends each small message at once.

    An answer is dozens of small messages. By default, TCP holds the later ones back until the
    browser has acknowledged the first, and the browser may wait 40 ms before it does so.
    """

    def open(self) -> None:
        """Switch that delay off for a new connection."""
        self.set_nodelay(True)
        super().open()


class _TokenProtectedApplication(BokehTornado):
    """A Bokeh web application that serves only browsers that know its secret token."""

    token = ""
    """The secret in the address that dsva prints."""
    cookie_name = ""
    """The name of the cookie that holds the token. Browsers share cookies between all the ports of
    a host, so each server uses a different name."""

    def resources(self, absolute_url: str | bool | None = None) -> Resources:
        """Tell the page where to load Bokeh's scripts from. Bokeh calls this method.

        They come from this server, so no internet is needed. Their addresses are relative to the
        page, so they are also right behind a proxy that adds a prefix to the path.
        """
        return Resources(mode="server", root_url="./")

    def find_handler(self, request: Any, **options: Any) -> Any:
        """Decide who answers an HTTP `request`. Tornado calls this method for every request.

        A request with the token in its address is given the cookie. A request with the cookie goes
        to Bokeh, unless it comes from a page of another host or port. All others are refused.
        """
        token = self.token.encode()
        token_in_address = request.query_arguments.get("token", [b""])[0]
        cookie = request.cookies.get(self.cookie_name)
        # A proxy may replace the host that the browser asked for, and then passes it on in this
        # header. A page of another site cannot add the header to its requests.
        host = request.headers.get("X-Forwarded-Host", request.host).split(",")[0]
        origin = urlsplit(request.headers.get("Origin", f"//{host}")).netloc
        # compare_digest takes a constant time, so its timing does not give the token away.
        if compare_digest(token_in_address, token):
            login_arguments = {"cookie_name": self.cookie_name, "token": self.token}
            return self.get_handler_delegate(request, _LoginHandler, login_arguments)
        if cookie and compare_digest(cookie.value.encode(), token) and origin == host:
            return super().find_handler(request, **options)
        return self.get_handler_delegate(request, _RefusalHandler)


def serve(folder: Path, port: int, browser: bool, announce: Callable[[str, int], None]) -> None:
    """Serve the review page of a finished run, until Ctrl-C or SIGTERM arrives.

    Parameters
    ----------
    folder
        The results folder of the run.
    port
        The port to listen on. With 0, the system chooses a free port.
    browser
        Whether to open the page in the user's web browser.
    announce
        It is called with the page's address and the port, as soon as the server is ready.
    """
    session = ReviewSession(folder)
    for logger_name in ("bokeh", "tornado.access", "tornado.general"):
        logging.getLogger(logger_name).setLevel(logging.ERROR)
    try:
        sockets = bind_sockets(port, HOST)
    except OSError as error:
        raise InputError(
            f"Cannot listen on port {port}: {error.strerror}. Choose another."
        ) from None
    port = sockets[0].getsockname()[1]
    token = secrets.token_urlsafe(32)
    address = f"http://{HOST}:{port}/?token={token}"

    async def serve_until_stopped() -> None:
        """Start the server, tell the user its address, and wait for a signal to stop."""
        _start_server(session, sockets, token)
        stop_requested = asyncio.Event()
        loop = asyncio.get_running_loop()
        for signal_number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(signal_number, lambda *_: loop.call_soon_threadsafe(stop_requested.set))
        announce(address, port)
        with _opened_in_browser(address) if browser else nullcontext():
            await stop_requested.wait()

    with closing(session.rerun_job):
        asyncio.run(serve_until_stopped())


def _start_server(session: ReviewSession, sockets: list[socket], token: str) -> None:
    """Start a Bokeh server on the listening `sockets`, in the event loop that is running.

    Each browser tab that knows the `token` gets a separate review page of the `session`.
    """

    def open_page(document: Any) -> None:
        """Build a review page in the empty Bokeh `document` of a new browser tab."""
        document.template = _PAGE_TEMPLATE
        ReviewPage(session, document, _requested_bin(document))

    application = _TokenProtectedApplication(
        {"/": Application(FunctionHandler(open_page))},
        # A tunnel may use any port, so Bokeh allows any origin, and `find_handler` checks it.
        extra_websocket_origins=["*"],
        secret_key=secrets.token_bytes(32),
        sign_sessions=True,
        include_headers=[],
        include_cookies=[],
    )
    socket_arguments = {
        "application_context": application.applications["/"],
        "bokeh_websocket_path": "/ws",
    }
    application.add_handlers(".*", [("/ws", _PromptSocketHandler, socket_arguments)])
    application.token = token
    application.cookie_name = f"dsva-{secrets.token_hex(6)}"
    http_server = HTTPServer(application)
    http_server.add_sockets(sockets)
    BaseServer(IOLoop.current(), application, http_server).start()


def _requested_bin(document: Any) -> list[float]:
    """Return the inline and crossline numbers in the address of a page, as in `?at=12,340`.

    `document` is the page's Bokeh document. The list is empty if the address names no valid bin.
    """
    with suppress(KeyError, ValueError):
        argument = document.session_context.request.arguments["at"][0]
        inline, crossline = map(float, argument.split(b","))
        if isfinite(inline + crossline):
            return [inline, crossline]
    return []


@contextmanager
def _opened_in_browser(address: str) -> Iterator[None]:
    """Open an `address` in the user's web browser, without showing its token to other users.

    Other users can read the browser's command line. So the browser is given a private file, which
    redirects it to the address and is deleted when the block ends. The file is in the user's home
    folder, because a browser that is installed as a snap cannot read the temporary folder.
    """
    with ExitStack() as cleanup:
        with suppress(OSError):  # Without the file, the user opens the printed address.
            folder = cleanup.enter_context(TemporaryDirectory("", "dsva-review-", Path.home()))
            redirect_file = Path(folder) / "review.html"
            redirect = f'<meta http-equiv="refresh" content="0; url={escape(address)}">'
            redirect_file.write_text(redirect)
            Thread(target=webbrowser.open, args=[redirect_file.as_uri()], daemon=True).start()
        yield
