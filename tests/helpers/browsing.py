"""Serving the page as a user does, and driving it in headless Chromium."""

import os
import shutil
import socket
import socketserver
import subprocess
import sys
import threading
from contextlib import contextmanager, suppress
from urllib.parse import urlsplit

# A first answer may have to wait for the kernels to compile.
TIMEOUT_MS = 120_000

_NAMES = ("chromium", "chromium-browser", "google-chrome")
_QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
    "--no-first-run",
]


def find_chromium():
    """The browser that CHROMIUM names, or else one on the path, or None."""
    names = [os.environ["CHROMIUM"]] if "CHROMIUM" in os.environ else _NAMES
    return next(filter(None, map(shutil.which, names)), None)


@contextmanager
def chromium():
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=TIMEOUT_MS)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=find_chromium(), args=_QUIET)
        yield browser
        browser.close()


@contextmanager
def serving(source, folder=None):
    """Run `capacity explore`, and yield the address that it prints."""
    command = [sys.executable, "-m", "capacity", "explore", str(source), "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=folder) as server:
        try:
            yield server.stdout.readline().strip()
        finally:
            server.terminate()


class Relay(socketserver.ThreadingTCPServer):
    """Stands between a tab and the page's server, on the loopback address, and can fail.

    The page opens at its `address`.
    """

    daemon_threads = True

    def __init__(self, target):
        super().__init__(("127.0.0.1", 0), None)
        self._target, self.address = target, f"http://127.0.0.1:{self.server_address[1]}/"
        self._state, self._sockets = "up", []
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def stall(self):
        """Lose whatever is sent, and close nothing."""
        self._state = "stalled"

    def cut(self):
        """Close every connection, and each new one."""
        self._state = "cut"
        for each in self._sockets:
            with suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)

    def restore(self, target=None):
        """Pass everything on again, to another server if one is given."""
        self._state, self._target = "up", target or self._target

    def finish_request(self, tab, _):
        with socket.create_connection(("127.0.0.1", urlsplit(self._target).port)) as server:
            self._sockets += [tab, server]
            if self._state != "cut":
                threading.Thread(target=self._pass_on, args=[server, tab], daemon=True).start()
                self._pass_on(tab, server)

    def _pass_on(self, source, sink):
        # The server answers only under its own port number.
        ours, theirs = (urlsplit(each).netloc.encode() for each in (self.address, self._target))
        with suppress(OSError):
            while data := source.recv(2**16):
                if self._state == "up":
                    sink.sendall(data.replace(ours, theirs) if data.startswith(b"GET ") else data)
            sink.shutdown(socket.SHUT_RDWR)

    def server_close(self):
        self.cut()
        self.shutdown()
        super().server_close()


def opened(tab, address):
    """Open the page, and wait for its answers."""
    tab.set_default_timeout(TIMEOUT_MS)
    tab.goto(address)
    settle(tab)
    return tab


def settle(tab):
    """Wait until the page has every answer."""
    tab.wait_for_function("() => window.Bokeh?.documents[0]?.is_idle", timeout=TIMEOUT_MS)
    tab.get_by_text("Up to date.").wait_for(timeout=TIMEOUT_MS)


def type_into(tab, key, text):
    box = tab.locator(f".key-{key} input")
    box.fill(text)
    box.press("Enter")


def click(tab, x, y):
    """Click once. Bokeh takes a second click within 300 ms for a double one, wherever it is."""
    tab.mouse.click(x, y)
    tab.wait_for_timeout(350)


def place_of(tab, plot, x, y):
    """Scroll a plot into view, and return where in the window a point of it is."""
    script = """([name, x, y]) => {
        const view = Bokeh.index.get_one(Bokeh.documents[0].get_model_by_name(name))
        view.el.scrollIntoView({block: "center"})
        const {left, top} = view.canvas_view.el.getBoundingClientRect()
        return [left + view.frame.x_scale.compute(x), top + view.frame.y_scale.compute(y)]
    }"""
    return tab.evaluate(script, [plot, x, y])


def drawn(tab, source):
    """Return the columns of data behind part of a plot."""
    return tab.evaluate("name => Bokeh.documents[0].get_model_by_name(name).data", source)


def wait_until_faded(tab, selector):
    """Wait until an element is faint, by its own opacity or that of any box around it."""
    script = """element => {
        let opacity = 1
        for (let at = element; at; at = at.parentElement ?? at.getRootNode().host)
            if (getComputedStyle(at).display != "contents") opacity *= getComputedStyle(at).opacity
        return opacity < 0.5
    }"""
    tab.wait_for_function(script, arg=tab.locator(selector).element_handle())
