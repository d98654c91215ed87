"""What the page says and offers, without a browser."""

import html
import queue
import threading
from dataclasses import replace

import numpy as np
import pytest
from bokeh.document import Document

import capacity
from capacity import InputError, Link, Network, Request, Switch
from capacity.explorer import knobs
from capacity.explorer.answers import Answer, answers
from capacity.explorer.draft import Draft, History, Step
from capacity.explorer.edits import read_settings, warning_of
from capacity.explorer.focus import Focus, focus_of
from capacity.explorer.page import Page
from capacity.explorer.worker import Worker
from capacity.support import progress


class Shown:
    def __init__(self, switch):
        self.document, axes = Document(), (0, 1)[: len(switch.requests)]
        self.page = Page(Draft.of(switch), Focus(axes, 0, 0), None)
        self.page.add_to(self.document)
        self.page.show_draft(self.page.first)

    def answered(self):
        for answer in answers(self.page.draft.switch, self.page.section.axes):
            self.page.show(answer)
        return self

    def __getitem__(self, name):
        return self.document.get_model_by_name(name)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        *((name, {}) for name in capacity.example_names()),
        ("metro", {"campus.period": "96 us"}),
        ("purified", {"rounds": 1}),
        ("paper", {"buffer": 2, "lifetime": "30 slots", "cutoff": "5 slots", "max_swaps": 1}),
    ],
)
def test_every_key_takes_both_ends_of_its_slider(name, settings):
    draft = Draft.of(capacity.load(f"example:{name}").with_settings(settings))
    offered = knobs.switch_knobs(draft)
    for kind, parts in knobs.parts_by_kind(draft.switch).items():
        offered += knobs.part_knobs(parts, 0, knobs.keys_in_use(draft.switch, kind))
    for knob in offered:
        assert draft.changed([(knob.key, knob.text)]).switch == draft.switch
        if knob.amount:
            (number, unit), stops = knob.amount, knobs.stops(knob)
            assert number in stops
            ends = [draft.changed([(knob.key, knobs.written(stops[end], unit))]) for end in (0, -1)]
            assert ends[0].switch != ends[1].switch
        else:
            words = (knobs.WORDS | {"period": ("round trip", "one way")})[knob.field]
            choices = {draft.changed([(knob.key, word)]).switch for word in words}
            assert len(choices) == 2


def test_a_key_keeps_its_control_when_it_returns_to_its_default():
    plain = Switch([Link("a", 0.5)], [Request(["a"])])
    assert knobs.keys_in_use(plain.with_settings(attempts=2), "link") == ["p", "attempts"]
    assert knobs.keys_in_use(plain, "link", ["p", "attempts"]) == ["p", "attempts"]


def test_a_load_of_zero_forgets_no_rate(paper):
    draft = Draft.of(paper).changed([("load", "0")]).changed([("q", "1")]).changed([("load", "2")])
    assert draft.switch.rates.tolist() == [0.7, 0.4, 0.3]
    with pytest.raises(InputError, match="load"):
        draft.changed([("load", "-1")])


@pytest.mark.parametrize(
    ("line", "settings"),
    [
        ("protocol=dejmps target = 0.9", [("protocol", "dejmps"), ("target", "0.9")]),
        ("length=5 km; site b.p=0,5", [("length", "5 km"), ("site b.p", "0,5")]),
        ("pairs=0.1, 0.9, Paris, TX.p=1", [("pairs", "0.1, 0.9"), ("Paris, TX.p", "1")]),
        ("a=b.p=1", [("a=b.p", "1")]),
        ("q=1, unknown=2", [("q", "1"), ("unknown", "2")]),
    ],
)
def test_a_line_of_settings_is_split_at_its_keys(line, settings):
    links = [Link(name, 0.5) for name in ("site b", "Paris, TX", "a=b")]
    assert read_settings(line, Switch(links, [Request(["a=b"])])) == settings


def test_only_a_key_that_takes_another_away_is_warned_of():
    before = capacity.load("example:metro")
    for key, text, warning in [
        ("campus.length", "5 km", ""),
        ("rate", "1 Hz", ""),
        ("campus.period", "1 ms", "It dropped attempts, which Undo brings back."),
    ]:
        assert warning_of([(key, text)], before, before.with_settings({key: text})) == warning


def test_history_joins_a_drag_skips_what_changes_nothing_and_forgets_redo_on_a_new_step(paper):
    one, two, three, four = (Step(Draft(paper, load)) for load in (1, 2, 3, 4))
    drag = object()
    history = History((one,)).after(one).after(two, drag).after(three, drag)
    assert history.done == (one, three)
    assert history.undo().redo().after(four, drag).done == (one, three, four)
    assert history.undo().after(four) == History((one, four))


def test_the_file_of_a_switch_with_the_most_types_opens(tmp_path):
    links = "".join(f"university_{number} = 0.5\n" for number in range(200))
    switch = capacity.loads(f'[links]\n{links}[[requests]]\nusers = "all"\neach = 2\nrate = 1e-4')
    text = next(each for topic, each in answers(switch, (0, 1), limits=[1e-9]) if topic == "file")
    (tmp_path / "switch.toml").write_text(text)
    assert capacity.load(tmp_path / "switch.toml") == switch


def test_the_page_opens_on_the_bottleneck():
    switch = Switch.from_arrays(
        p=[0.9, 0.9, 0.9, 0.2, 0.9], requests=[(0, 1), (2, 4), (2, 3)], rates=[0.3, 0.1, 0.17]
    )
    assert focus_of(switch) == Focus(axes=(2, 1), link=3, request=2)


def test_types_with_no_rate_start_at_zero():
    switch = Switch([Link("a", 0.5), Link("b", 0.8)], [Request(["a", "b"])])
    shown = Shown(switch).answered()
    assert focus_of(switch).axes == (0,)
    assert "every rate is zero" in shown["verdict"].text
    assert max(shown["now"].data["x"]) == pytest.approx(0.4)


def test_the_first_slice_follows_the_units_when_a_slot_gains_a_length():
    shown = Shown(Switch.from_arrays([0.5, 0.8], [(0, 1)], rates=[0.1])).answered()
    shown.page.show_draft(shown.page.draft.changed([("slot", "1 ms")]))
    assert max(shown["first"].data["x"]) == pytest.approx(400)
    assert shown["load"].data["x"] == pytest.approx([100])


def test_bounds_that_have_not_met_are_shown_as_bounds():
    switch = capacity.load("example:few-memories")
    shown, limit = Shown(switch), {"time_limit": 1e-9}
    shown.page.show(Answer("check", capacity.check(switch, **limit)))
    shown.page.show(Answer("margin", capacity.margin(switch, **limit)))
    shown.page.show(Answer("slice", capacity.region(switch, [0, 1], rates=[0] * 10, **limit)))
    shown.page.show(Answer("improve", capacity.sensitivity(switch, **limit)))
    assert "the load is between" in shown["verdict"].text
    assert "Both ends are proved" in shown["margin"].text
    assert "estimate" not in shown["margin"].text
    assert "tightest limit found so far" in shown["bottleneck"].text
    assert "proved servable" in shown["caption"].text
    assert "are estimates" in shown["improve"].text


def test_a_slice_that_ran_out_of_time_is_asked_for_again():
    found = answers(capacity.load("example:few-memories"), (0, 1), limits=(1e-9, 60))
    hasty, patient = (result for topic, result in found if topic == "slice")
    assert "time limit" in str(hasty)
    assert patient.converged


def test_a_later_answer_with_wider_bounds_is_not_shown(monkeypatch):
    switch = capacity.load("example:few-memories")
    wide = capacity.margin(switch, time_limit=1e-9)
    narrower = replace(wide, upper=(wide.lower + wide.upper) / 2)
    found = iter([narrower, wide])
    monkeypatch.setattr(capacity.Solver, "margin", lambda solver, time_limit: next(found))
    shown = [
        each for topic, each in answers(switch, (0, 1), limits=[1e-9] * 2) if topic == "margin"
    ]
    assert shown == [narrower]


def test_a_map_marks_the_bottleneck_and_what_each_link_carries():
    shown = Shown(capacity.load("example:dumbbell")).answered()
    # A request takes 1/0.8² pairs of each link on its route.
    taken = np.array([0.2, 0.15, 0.35, 0.2, 0.15]) / 0.8**2
    assert shown["links"].data["used"] == pytest.approx(100 * taken / [0.9, 0.8, 0.7, 0.9, 0.6])
    assert np.flatnonzero(shown["links"].data["halo"]).tolist() == [2]
    # With perfect memories the trunk's 0.7 pairs a slot are all used.
    assert f"at most {0.7 / taken[2]:.3g}." in shown["ceiling"].text
    shown.page.show_draft(shown.page.draft.changed([("swapping", "stepwise")]))
    assert shown["diagram"].css_classes == shown["routes"].css_classes == ["stale"]
    assert "perfect, unlimited memories" in shown.answered()["verdict"].text
    assert (shown["ceiling"].text, shown["diagram"].css_classes) == ("", [])
    assert np.flatnonzero(shown["links"].data["halo"]).tolist() == [2]


def test_an_answer_for_the_listed_routes_only_says_so():
    links = [Link(name, 0.5, between=("a", "b")) for name in ("<b>", "other")]
    network = Network(links, [Request(("a", "b"), rate=0.8)], max_routes=1)
    shown = Shown(network).answered()
    assert "Not feasible on the listed routes" in shown["verdict"].text
    assert "max_routes = 1" in shown["verdict"].text
    assert "a &gt; b, by &lt;b&gt;" in shown["routes"].text


def test_a_request_with_no_route_says_why():
    links = [Link(a + b, 0.5, between=(a, b)) for a, b in ("ab", "bc")]
    network = Network(links, [Request(("a", "c"), rate=0.1)], q=0)
    shown = Shown(network).answered()
    assert focus_of(network).request == 0
    assert network.why_unservable(0) in html.unescape(shown["routes"].text)


def test_a_failure_leaves_no_earlier_answer_standing(paper):
    shown = Shown(paper).answered()
    shown.page.show_draft(shown.page.draft.changed([("q", "1")]))
    assert shown["verdict"].css_classes == ["stale"]
    shown.page.finish(MemoryError())
    assert "No answer" in shown["verdict"].text
    assert shown["now"].data["x"] == []


def test_a_newer_job_stops_an_older_one_and_drops_what_it_had_not_shown():
    calls, shown = queue.Queue(), []
    busy, stopped = threading.Event(), threading.Event()

    def endless():
        yield "old"
        busy.set()
        try:
            while not stopped.wait(0.001):
                progress.report("Working")
        finally:
            stopped.set()

    worker = Worker(calls.put)
    worker.start(endless(), shown.append, shown.append)
    assert busy.wait(60)
    worker.start(["new"], shown.append, shown.append)
    for _ in range(3):
        calls.get(timeout=60)()
    assert stopped.wait(60)
    assert shown == ["new", None]
