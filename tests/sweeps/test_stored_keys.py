"""Varying the keys whose values are words, or durations in slots."""

import pytest
from sweeping import PAPER

from capacity import InputError, plots, read_sweep
from capacity.sweeps import runner
from capacity.sweeps.workers import Workers


def swept(vary, out=None):
    def measure(switch, _seed):
        return {"scale": 1.0, "seen": f"{switch.links[0].buffer}, {switch.links[0].cutoff}"}

    question = runner.Question("capacity", ("scale", "seen"), {}, measure, accept=id)
    return runner.run(question, PAPER.with_settings(slot="1 ms"), vary, out, Workers(workers=1))


def test_unlimited_is_kept_resumed_and_drawn_after_the_numbers(out):
    assert swept({"buffer": "Unlimited,10"}, out).rows[0]["seen"] == "unlimited, None"
    assert swept({"buffer": [2, 10, "unlimited"]}, out).computed == 1
    assert list(read_sweep(out).column("buffer")) == [2, 10, "unlimited"]
    ticks = plots.sweep(read_sweep(out)).get_xticklabels()
    assert [tick.get_text() for tick in ticks] == ["2", "10", "unlimited"]


@pytest.mark.parametrize(
    ("values", "unit", "middle"), [("0slots:20 slots:3", "slots", 10), ("0ms:4ms:3", "s", 0.002)]
)
def test_a_duration_is_a_time_or_a_number_of_slots(values, unit, middle):
    result = swept({"cutoff": values})
    assert result.label("cutoff") == f"cutoff ({unit})"
    assert result.rows[1]["seen"] == f"None, {float(middle)} {unit}"


def test_a_range_cannot_end_in_a_word():
    with pytest.raises(InputError, match="a list, such as 1,unlimited"):
        swept({"buffer": "1:unlimited:3"})
