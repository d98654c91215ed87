"""A user's own policy: a `Policy`, or a function that numba compiles."""

import math
import threading
from dataclasses import dataclass, field

import numba
import numpy as np
import pytest
from queueing import ONE_QUEUE, assert_holds, saturated, two_link_rate, two_links

import simulate
from capacity import InputError, LimitError, Switch
from simulate import Decision, Policy
from simulate.engine import replication
from simulate.engine.policies.custom import agent
from simulate.engine.policies.max_weight import definition
from simulate.engine.setup import Engine

PATH = Switch.from_arrays([1.0] * 4, [(0, 1), (1, 2), (2, 3)])
FORK = Switch.from_arrays([0.5] * 3, [(0, 1), (1, 2)], memories=2)


def policy(decide, allocate=None, **attributes):
    """Make a `Policy` of functions of the state. Unlike its attributes, they are not copied."""
    methods = {"decide": decide} | ({"allocate": allocate} if allocate else {})
    members = {name: staticmethod(method) for name, method in methods.items()}
    return type("Own", (Policy,), members | attributes)()


def ready(state):
    links = state.switch.request_links
    return [i for i, queue in enumerate(state.queues) if queue and all(state.pairs[[*links[i]]])]


def first_ready(state):
    return ready(state)[:1]


@dataclass
class Cutoff(Policy):
    """Swap at once, and discard a pair that has reached this age."""

    age: int
    sleeps: bool = False

    def decide(self, state):
        if swaps := first_ready(state):
            return swaps
        ages = [each.tolist() for each in state.ages]
        until_next = self.age - 1 - max(max(each, default=0) for each in ages)
        discard = [sum(age >= self.age for age in each) for each in ages]
        return Decision([], discard, sleep=max(0, until_next) * self.sleeps)


@pytest.mark.parametrize(
    ("p", "own", "slots"),
    [
        ([0.3, 0.2], Cutoff(1), 30_000),  # A cutoff of 0 or 2 is over 20% away.
        ([0.3, 0.2], Cutoff(2, sleeps=True), 30_000),
        ([3e-7, 2e-7], Cutoff(10**6, sleeps=True), 4 * 10**10),
    ],
)
def test_discarding_at_an_age_serves_what_a_cutoff_does(p, own, slots):
    result = saturated(two_links(p, buffer=1), own, slots=slots)
    assert_holds(result, "throughput", [two_link_rate(p, cutoff=own.age)], 0.25)
    assert not result.expired.any()


@pytest.mark.parametrize("sleeps", [False, True])
def test_and_it_serves_the_very_same_where_only_the_arrivals_vary(sleeps):
    """The links never fail, so the fidelity delivered tells the age of every pair spent."""
    switch = two_links([1.0, 1.0], buffer=2, coherence="9 slots")
    options = {"arrivals": np.random.default_rng(0).poisson(0.1, (2000, 1)), "seed": 0}

    def swap_all_then_discard(state):
        swaps = min(state.queues[0], *state.pairs)
        left = [ages[swaps:] for ages in state.ages]
        sleep = max(0, 3 - state.ages[0][0]) * sleeps
        return Decision([0] * swaps, [sum(ages >= 4) for ages in left], sleep)

    own = simulate.run(switch, policy=policy(swap_all_then_discard), **options)
    at_4, at_5 = (
        simulate.run(switch.with_settings(cutoff=f"{age} slots"), **options) for age in (4, 5)
    )
    assert own.mean_fidelity == at_4.mean_fidelity != at_5.mean_fidelity
    assert (own.served, own.mean_queue) == (at_4.served, at_4.mean_queue)


def max_weight(state):
    swaps = definition.max_weight(state.switch, state.queues, state.pairs)
    return np.repeat(np.arange(len(swaps)), swaps)


@pytest.mark.parametrize("keys", [{}, {"buffer": 2, "lifetime": "3 slots"}])
def test_max_weight_as_a_policy_matches_the_built_in_one(keys, monkeypatch):
    """These q make no ties, and only one swap fits a slot, so the seed gives the same run."""
    monkeypatch.setattr(Engine, "table", None)
    switch = Switch.from_arrays([0.7, 0.8, 0.6], [(0, 1), (1, 2)], [0.9, 0.5**0.5], [0.25, 0.15])
    switch = switch.with_settings(keys | {"max_swaps": 1})
    own, built_in = (
        simulate.run(switch, policy=each, slots=4000, seed=0)
        for each in (policy(max_weight), "max-weight")
    )
    assert own.mean_queue.tolist() == built_in.mean_queue.tolist()
    assert own.served.sum() > 1400


@pytest.mark.parametrize("keys", [{}, {"buffer": 3}, {"buffer": 2, "memories": 3}])
def test_the_slot_and_the_waits_are_those_of_the_arrivals_given(keys, monkeypatch):
    monkeypatch.setattr(replication, "_ARRIVALS_A_CHUNK", 8)  # So that there are many chunks.
    counts, seen = np.random.default_rng(0).poisson(0.02, (4000, 2)) * 2, []
    switch = Switch.from_arrays([0.3, 0.3, 0.3], [(0, 1), (1, 2)], 0.7).with_settings(keys)
    watcher = policy(lambda state: seen.append(state) or first_ready(state))
    simulate.run(switch, arrivals=counts, backlog=[3, 0], policy=watcher, seed=0)
    for request, backlog in enumerate([3, 0]):
        arrived = np.append([-1] * backlog, np.repeat(np.arange(4000), counts[:, request]))
        for state in seen:
            queue, so_far = state.queues[request], arrived[arrived < state.slot]
            assert state.waits[request] == (state.slot - so_far[-queue] if queue else 0)
    assert len(seen) > 100


def test_a_policy_is_called_in_every_slot_in_which_a_pair_is_stored():
    seen = []
    watcher = policy(lambda state: seen.append((state.slot, state.ages[0].tolist())) or [])
    saturated(two_links([0.01, 0.0], buffer=1), watcher, slots=1000)
    born = seen[0][0]
    assert born > 0
    assert seen == [(slot, [slot - born]) for slot in range(born, 1000)]


def test_rare_links_cost_a_call_for_each_swap_and_arrivals_keep_their_own_slots():
    seen, switch = [], two_links([1e-3, 1e-3])
    watcher = policy(lambda state: seen.append(state.slot - state.waits[0]) or [0])
    result = simulate.run(switch, [1e-4], policy=watcher, slots=10**8, seed=0)
    assert len(set(seen[: result.served[0]])) == result.served[0] > 50


def test_allocate_takes_turns_by_the_clock_and_sees_no_outcome():
    def alternate(state):
        assert not state.pairs.any()
        return {"u2": 1, "u1" if state.slot % 4 else "u3": 1}

    result = saturated(FORK, policy(first_ready, alternate), slots=30_000)
    assert_holds(result, "throughput", [0.25 * 0.75, 0.25 * 0.25], 0.15)


@pytest.mark.parametrize(("p", "sleep"), [(0.3, 0), (0.3, math.inf), (1e-6, math.inf)])
def test_allocate_confines_a_pool_to_two_links(p, sleep):
    switch = FORK.with_settings(p=p, buffer=2, lifetime=f"{1 / p} slots")
    own = policy(lambda state: Decision(first_ready(state), sleep=sleep), lambda state: [1, 1, 0])
    result = saturated(switch, own, slots=round(4000 / p))
    assert_holds(result, "throughput", [two_link_rate([p, p], lifetime=1 / p), 0], 0.25)


def test_without_allocate_a_pool_is_shared_as_greedy_shares_it():
    switch = FORK.with_settings(buffer=1, lifetime="4 slots")
    rate = [two_link_rate([0.5, 0.5], lifetime=4), 0]
    for own in (policy(first_ready), lambda queues, pairs: [0]):
        result = saturated(switch, own, backlog=[10**9, 10**6], slots=10_000)
        assert_holds(result, "throughput", rate, 0.2)


@dataclass
class Coin(Policy):
    """Serve half the time, and insist that time never runs backwards."""

    slots: list = field(default_factory=list)

    def decide(self, state):
        assert not self.slots or state.slot > self.slots[-1]
        self.slots.append(state.slot)
        return first_ready(state) if state.rng.random() < 0.5 else []


def test_each_replication_has_its_own_copy_and_the_seed_repeats_it():
    coin, switch = Coin(), two_links([1.0, 1.0])
    runs = [
        simulate.run(switch, [0], backlog=[999], policy=coin, slots=900, replications=3, seed=seed)
        for seed in (0, 0, 1)
    ]
    assert runs[0].served == runs[1].served != runs[2].served
    assert (runs[0].policy, coin.slots) == ("Coin", [])


def test_a_policy_that_compares_waits_is_found_unstable_between_the_simple_bounds():
    """Only one swap fits a slot. No type or link is overloaded, so only saturation shows it."""
    switch = Switch.from_arrays([1.0] * 2, [(0,), (1,)], max_swaps=1)
    oldest_first = policy(lambda state: [state.waits.argmax()])
    result = simulate.run(switch, [0.8, 0.5], policy=oldest_first, slots=6000, seed=0)
    assert (result.verdict, "u1 and u2" in result.reason) == ("unstable", True)


def test_a_run_that_is_shorter_than_a_timetable_condemns_nothing():
    late = policy(lambda state: [0] * (state.slot % 10**4 >= 5000), period=10**4)
    assert simulate.run(ONE_QUEUE, [0.1], policy=late, slots=4000, seed=0).verdict == "undecided"


def test_the_boundary_of_a_policy_that_waits_and_reads_the_clock():
    own = policy(lambda state: [0] * (state.slot % 2 == 0 and bool(state.waits[0] > 20)))
    found = simulate.boundary(two_links([1.0, 1.0]), [0.1], policy=own, precision=0.5, seed=0)
    assert found.precise
    assert found.lower < 5 < found.upper


STORING = PATH.with_settings(buffer=1)
POOL = PATH.with_settings(buffer=1, memories=3)


@pytest.mark.parametrize(
    ("switch", "decision", "message"),
    [
        (PATH, [0, 1], 'needs 2 pairs on link "u2", which holds 1'),
        (STORING, [0] * 9, 'needs 9 pairs on link "u1", which holds 1'),
        (STORING, Decision([0, 1], [1, 0, 0, 0]), 'needs 2 pairs on link "u2"'),
        (STORING.with_settings(max_swaps=1), [0, 2], "it chose 2 swaps, and max_swaps = 1"),
        (STORING, [np.int64(3)], "a position from 0 to 2, not 3"),
        (STORING, [0.0], "a position from 0 to 2, not 0.0"),
        (STORING, ["u1-u3"], "Did you mean"),
        (STORING, None, "must return a list of request types, not null"),
        (STORING, Decision({0: 1}), "must return a list"),
        (STORING, Decision([0], [1, 0, 0, 0]), 'discards 1 pair on link "u1", which holds 0 after'),
        (PATH, Decision([], {"u4": 2}), 'discards 2 pairs on link "u4", which holds 1 after'),
        (STORING, Decision([], [0, -1, 0, 0]), 'link "u2", must be a whole number, 0 or more'),
        (STORING, Decision([], [0, 0.5, 0, 0]), "must be a whole number, 0 or more, not 0.5"),
        (STORING, Decision([], [1]), "discard must have a number for each of the 4 links"),
        (STORING, Decision([], {"u9": 1}), '"u9" is not a link'),
        (STORING, Decision(sleep=-1), "sleep must be a number of slots, 0 or more, not -1"),
        (STORING, Decision(sleep=math.nan), "sleep must be"),
    ],
)
def test_an_illegal_decision_names_the_slot_and_the_cause(switch, decision, message):
    own = policy(lambda state: decision if state.slot == 1234 else [])
    with pytest.raises(InputError, match=rf'^slot 1,234: policy "Own", given queues .*{message}'):
        saturated(switch, own, slots=2000)


@pytest.mark.parametrize(
    ("switch", "memories", "message"),
    [
        (POOL, [1, 1, 1, 1], "it allocates 4 memories, and memories = 3"),
        (PATH.with_settings(memories=3), [1, 1, 1, 1], "it allocates 4 memories"),
        (POOL, [0, 1, 1, 1], 'it allocates 0 to link "u1", which holds 1 pair'),
        (POOL, [1, 1, 2, -1], "must be a whole number, 0 or more, not -1"),
        (POOL, None, "the answer of allocate must have a number for each of the 4 links"),
    ],
)
def test_so_does_an_illegal_allocation(switch, memories, message):
    own = policy(lambda state: [], lambda state: memories if state.slot == 7 else [1, 1, 1, 0])
    with pytest.raises(InputError, match=rf'^slot 7: policy "Own", given .*{message}'):
        saturated(switch, own, slots=100)


def test_a_policy_s_own_exception_keeps_its_type_and_gains_the_slot():
    with pytest.raises(ZeroDivisionError, match="raised this in slot 5"):
        saturated(STORING, policy(lambda state: [] * (1 // (state.slot - 5))), slots=100)


def test_a_policy_that_cannot_be_run_is_refused():
    locked = Coin(threading.Lock())
    for own, message in ((Coin, r"instance of it: Coin\(\)"), (locked, "deepcopy failed")):
        with pytest.raises(InputError, match=message):
            saturated(PATH, own, slots=10)


def test_ages_are_never_made_up(monkeypatch):
    seen, switch = [], two_links([1.0, 1.0], buffer="unlimited")
    monkeypatch.setattr(agent, "MAX_AGES", 50)
    saturated(switch, policy(lambda state: seen.append(state) or []), slots=99)
    assert seen[-1].pairs.tolist() == [99, 99]
    with pytest.raises(InputError, match="only during its call"):
        seen[0].ages[0]
    with pytest.raises(LimitError, match="Give it a buffer"):
        saturated(switch, policy(lambda state: state.ages[0][:0]), slots=99)


@numba.njit
def compiled(queues, pairs):
    """Serve the longer of two queues on the paper's switch. Certain queues set off a fault."""
    if queues[2] == 1001:
        raise ValueError("too long")
    first = 0 if pairs[0] and pairs[1] and (queues[0] >= queues[1] or not pairs[2]) else 1
    swaps = [first if queues[2] != 1002 else 7 for _ in range(9 if queues[2] == 1003 else 1)]
    pairs[:] = 9  # These are copies.
    return swaps


@pytest.mark.parametrize("keys", [{}, {"memories": 2}, {"buffer": 2, "memories": 3}])
def test_a_compiled_function_gives_the_same_run_without_calling_python(paper, keys, monkeypatch):
    switch, options = paper.with_settings(keys), {"slots": 3000, "seed": 0}
    plain = simulate.run(switch, [0.1, 0.1, 0], policy=compiled.py_func, **options)
    monkeypatch.delattr(agent.Caller, "reply")
    fast = simulate.run(switch, [0.1, 0.1, 0], policy=compiled, **options)
    assert fast.to_dict() == plain.to_dict()
    assert fast.served.sum() > 400


@pytest.mark.parametrize(
    ("queue", "error", "message"),
    [
        (1001, ValueError, "too long\nThe policy raised this in slot 0"),
        (1002, InputError, r"^slot 0: .* and pairs \[1, 1, 1\]: .* from 0 to 2, not 7"),
        (1003, InputError, r'^slot 0: policy "compiled", .* is not a matching'),
    ],
)
def test_a_compiled_function_fails_as_clearly(paper, queue, error, message):
    with pytest.raises(error, match=message):
        saturated(paper.with_settings(p=1), compiled, backlog=[5, 5, queue], slots=10)


def test_a_function_that_numba_cannot_compile_is_refused():
    with pytest.raises(InputError, match=r"(?s)numba cannot compile .*<lambda>.*name 'PATH'"):
        saturated(PATH, numba.njit(lambda queues, pairs: PATH.order), slots=10)


def test_a_compiled_function_may_still_return_names():
    by_name = numba.njit(lambda queues, pairs: ("u2-u3",))
    assert saturated(PATH, by_name, slots=10).served.tolist() == [0, 10, 0]
