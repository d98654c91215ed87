"""How soon the page redraws after a slider moves, against a whole `capacity check` process.

    python -m benchmarks.explorer

Needs the test extra and Chromium. Takes about a minute. Exits with 1 if the target is missed.
"""

import statistics
import subprocess
import sys
import time

from benchmarks.measuring import (
    duration,
    heading,
    relative,
    row,
    target,
)
from tests.helpers.browsing import chromium, serving, settle

SWITCH = "example:metro"
TARGET = 1 / 4

# Timed in the browser: from the key press on a slider, until the first frame that is painted with
# every answer in it, the slice and what to improve among them. The view's `ready` cannot tell:
# it never settles once Bokeh has replaced an overdue repaint, as it does on a busy machine.
_ONE_CHANGE = """async (slider, key) => {
    const part = name => Bokeh.documents[0].get_model_by_name(name)
    const [file, status] = [part("file"), part("status")]
    const frame = () => new Promise(requestAnimationFrame)
    const before = file.text, start = performance.now()
    slider.dispatchEvent(new KeyboardEvent("keydown", {key, bubbles: true}))
    while (file.text == before || !status.text.includes("Up to date.")) await frame()
    while (Bokeh.index.get_one(part("plot"))._needs_paint) await frame()
    await frame()
    return (performance.now() - start) / 1000
}"""


def whole_check() -> float:
    start = time.perf_counter()
    command = [sys.executable, "-m", "capacity", "check", SWITCH]
    subprocess.run(command, check=True, capture_output=True)
    return time.perf_counter() - start


def redraws() -> list[float]:
    """Lengthen the bottleneck's link stop by stop, then shorten it past where it began."""
    with chromium() as browser, serving(SWITCH) as address:
        tab = browser.new_page(viewport={"width": 1366, "height": 768})
        tab.goto(address)
        settle(tab)
        slider, times = tab.locator(".key-length [role=slider]"), []
        for key in ["ArrowRight"] * 10 + ["ArrowLeft"] * 20:
            times.append(slider.evaluate(_ONE_CHANGE, key))
            tab.wait_for_timeout(200)
        return times


def main() -> int:
    times = redraws()
    redraw = statistics.median(times)
    process = statistics.median(whole_check() for _ in range(9))
    baseline = f"Against a `capacity check` process ({duration(process)})"
    heading("Switch", "Median redraw", "Slowest", baseline, "Target", "Met")
    cells = [SWITCH, duration(redraw), duration(max(times)), relative(redraw / process)]
    return int(not row([*cells, target(TARGET)], redraw <= TARGET * process))


if __name__ == "__main__":
    sys.exit(main())
