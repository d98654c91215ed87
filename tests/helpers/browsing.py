"""Serving the page as a user does, and driving it in headless Chromium."""

import os
import shutil
import subprocess
import sys
from contextlib import contextmanager

# A first answer may have to wait for the kernels to compile.
PATIENCE_MS = 120_000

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

    expect.set_options(timeout=PATIENCE_MS)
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


def settle(tab):
    """Wait until the page has every answer."""
    tab.get_by_text("Up to date.").wait_for(timeout=PATIENCE_MS)


def type_into(tab, key, text):
    box = tab.locator(f".key-{key} input")
    box.fill(text)
    box.press("Enter")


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
