"""The policies other than Max-Weight, with queues so long that their rates have closed forms."""

from functools import partial

import numpy as np
import pytest
import queueing
from families import case
from queueing import assert_holds

import capacity
import simulate
from capacity import InputError, Link, Request, Switch
from simulate.engine.setup import Engine

# The middle type shares a link with each of the others.
PATH = Switch.from_arrays([1.0] * 4, [(0, 1), (1, 2), (2, 3)])


saturated = partial(queueing.saturated, slots=200_000)


def test_greedy_takes_the_heaviest_type_where_max_weight_takes_two_lighter():
    backlog = [2000, 3000, 2000]
    assert saturated(PATH, "greedy", backlog=backlog, slots=100).served.tolist() == [0, 100, 0]
    assert saturated(PATH, "max-weight", backlog=backlog, slots=100).served.tolist() == [
        100,
        0,
        100,
    ]


def test_greedy_weighs_queues_by_q():
    switch = Switch.from_arrays([1.0], [(0,), (0,)], q=[1.0, 0.5])
    assert saturated(switch, "greedy", backlog=[2000, 3000], slots=100).served.tolist() == [100, 0]


def test_priority_follows_the_file_or_the_names_given(paper):
    first = [0.9 * 0.7 * 0.8, 0.8 * 0.3 * 0.8 * 0.6, 0]
    assert_holds(saturated(paper, "priority"), "throughput", first, 0.04)
    named = saturated(paper, "priority", priority=["alice-bob-carol"])
    then = [0.9 * 0.7 * 0.8 * 0.4, 0.8 * 0.3 * 0.8 * 0.6, 0.7 * 0.7 * 0.8 * 0.6]
    assert_holds(named, "throughput", then, 0.06)


def test_random_takes_a_maximal_matching_in_a_uniform_order():
    result = saturated(PATH, "random")
    assert_holds(result, "throughput", [2 / 3, 1 / 3, 2 / 3], 0.03)
    assert (result.served[[0, 2]] + result.served[1] == result.slots).all()


def test_a_cheap_policy_chooses_its_links_before_it_sees_them():
    switch = Switch.from_arrays([0.5] * 3, [(0, 1), (1, 2)], memories=2)
    assert_holds(saturated(switch, "priority"), "throughput", [0.25, 0], 0.06)


def test_a_cheap_policy_keeps_to_the_queues_and_to_max_swaps():
    links = [Link(name, 1.0, channels=4) for name in "ab"]
    switch = Switch(links, [Request(("a", "b")), Request(("a",))], max_swaps=3)
    assert saturated(switch, "priority", backlog=[1, 9], slots=1).served.tolist() == [1, 2]


@pytest.mark.parametrize("method", ["generate", "enumerate"])
@pytest.mark.parametrize("name", ["mixed-7", "channels-4", "memories-6", "swaps-7"])
def test_the_schedule_of_the_linear_program_delivers_its_rates(name, method):
    switch = case(name)
    margin = capacity.margin(switch, method=method)
    result = saturated(switch, margin.schedule, slots=400_000)
    assert_holds(result, "throughput", margin.schedule.rates, 0.09)
    assert (result.intervals["throughput"].upper >= margin.boundary).all()


def test_a_schedule_for_another_switch_is_refused(paper):
    with pytest.raises(InputError, match="made for another switch"):
        simulate.run(paper, policy=capacity.margin(case("mixed-7")).schedule)
    free = capacity.margin(PATH, [1, 1, 1]).schedule
    with pytest.raises(InputError, match="more swaps in a slot than max_swaps"):
        saturated(PATH.with_settings(max_swaps=1), free)


def test_a_function_that_copies_priority_gives_the_very_same_run(paper, monkeypatch):
    monkeypatch.setattr(Engine, "table", None)

    def in_order(queues, pairs):
        ready = [i for i, links in enumerate(paper.request_links) if pairs[list(links)].all()]
        return [paper.request_names[i] for i in ready if queues[i]][:1]

    ours, built_in = (
        simulate.run(paper, [0.2, 0.1, 0.05], slots=5000, seed=0, policy=policy)
        for policy in (in_order, "priority")
    )
    assert ours.policy == "in_order"
    assert ours.served.sum() > 1500
    assert ours.mean_queue.tolist() == built_in.mean_queue.tolist()


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ([0, 1], r'given queues .* needs 2 pairs on link "u2", which holds 1'),
        ([0, 2], "it chose 2 swaps, and max_swaps = 1"),
        ([3], "a position from 0 to 2, not 3"),
        ([-1], "a position from 0 to 2, not -1"),
        ([True], "a position from 0 to 2, not true"),
        (["u1-u3"], "Did you mean"),
        (None, "must return a list"),
        ("u1-u2", "must return a list"),
    ],
)
def test_a_function_is_checked_in_every_slot(choice, message):
    answers = iter([[0]] * 20 + [choice])
    switch = PATH.with_settings(max_swaps=1) if "max_swaps" in message else PATH
    with pytest.raises(InputError, match=message):
        saturated(switch, lambda queues, pairs: next(answers))


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_an_error_in_a_function_reaches_the_caller(error):
    def broken(queues, pairs):
        raise error

    with pytest.raises(error):
        saturated(PATH, broken)


def test_a_function_cannot_serve_an_empty_queue():
    result = saturated(PATH, lambda queues, pairs: np.array([0, 2]), backlog=[3, 0, 50], slots=10)
    assert result.backlog.tolist() == [0, 0, 40]


def test_a_function_sees_only_the_links_that_were_given_memories():
    def whichever_is_up(queues, pairs):
        assert pairs.sum() == 2  # So it is not called if nothing can be served.
        return [0] if pairs[0] else [1]

    switch = Switch.from_arrays([0.5] * 3, [(0, 1), (1, 2)], memories=2)
    result = saturated(switch, whichever_is_up, backlog=[10**9, 10**6], slots=40_000)
    assert_holds(result, "throughput", [0.25, 0], 0.12)


def test_the_schedule_can_be_asked_for_by_name(paper):
    schedule = capacity.margin(paper).schedule
    for ask, options in ((simulate.run, {"slots": 1000}), (simulate.boundary, {"precision": 0.3})):
        named, given = (ask(paper, policy=p, seed=0, **options) for p in ("schedule", schedule))
        assert named.to_dict() == given.to_dict()
