"""What must hold of every oracle. A new one joins by a line in MODELS."""

import pickle
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import brute_force
import numpy as np
import pytest
from families import multiplexed_switch, pooled_switch, random_switch, seeds, stored_switch
from hypothesis import assume, given, settings
from tolerance import near

from capacity.lp.bounds import PolicyMixture
from capacity.lp.column_generation import GroupSolver
from capacity.lp.groups import group_of
from capacity.lp.methods import servable
from capacity.lp.models.few_types.oracle import FewTypesOracle
from capacity.lp.models.multiplexed.oracle import MultiplexedOracle
from capacity.lp.models.one_slot.oracle import OneSlotOracle
from capacity.lp.models.pool.exact import ExactPoolOracle
from capacity.lp.models.pool.oracle import PoolOracle
from capacity.lp.models.stored.oracle import StoredOracle
from capacity.lp.models.window.oracle import WindowOracle
from capacity.lp.stopping import StoppingRule


class Model(NamedTuple):
    """An oracle, small switches for it by seed, and h(weights) by an independent method."""

    oracle: Callable
    switch: Callable
    support: Callable
    accuracy: float


def small_switch(seed):
    return random_switch(seed, hardware=seed % 2, tiny=seed % 3 == 0, most_links=4, most_types=4)


def one_pair_switch(seed):
    switch = random_switch(seed, tiny=seed % 3 == 0, most_links=5, most_types=5)
    return switch.with_settings(memories=None, max_swaps=None)


def small_multiplexed_switch(seed):
    return multiplexed_switch(seed, tiny=seed % 3 == 0)


# The brute force keeps its LP for as long as it is asked about the same model.
pooled_model = lru_cache(maxsize=1)(brute_force.model_of)


def pooled_support(switch, weights):
    return brute_force.support(pooled_model(switch), weights)


MODELS = {
    "few types": Model(FewTypesOracle, one_pair_switch, brute_force.support, 1e-11),
    "multiplexed": Model(MultiplexedOracle, small_multiplexed_switch, brute_force.support, 1e-11),
    "one slot": Model(OneSlotOracle, small_switch, brute_force.support, 1e-11),
    "pool": Model(PoolOracle, pooled_switch, pooled_support, 1e-8),
    "stored": Model(StoredOracle.of, stored_switch, brute_force.support, 1e-8),
    "window": Model(lambda group: WindowOracle(group, 1), small_switch, brute_force.support, 1e-11),
}

EXACT_MODELS = {name: model for name, model in MODELS.items() if name not in ("pool", "window")}
LISTED_POOL = Model(ExactPoolOracle, pooled_switch, pooled_support, 1e-8)

every_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
exact_models = pytest.mark.parametrize("model", EXACT_MODELS.values(), ids=EXACT_MODELS)
few = settings(max_examples=settings().max_examples // 3)


def ask(model, seed):
    """An oracle, random weights that make all its types matter, and the true h."""
    switch = model.switch(seed)
    group = group_of(switch, servable(switch))
    oracle = model.oracle(group)
    weights = (
        np.random.default_rng(seed).uniform(0.1, 1, len(group.requests)) / oracle.single_class.rates
    )
    return oracle, weights, lambda weights: model.support(switch, group.spread(weights))


def most_refined(oracle):
    while oracle.refine():
        pass
    return oracle


@every_model
@few
@given(seed=seeds)
def test_no_policy_serves_more_than_can_be_and_no_cut_allows_less(model, seed):
    oracle, weights, h = ask(model, seed)
    for tolerance in (0.0, 0.1):
        policy, cut = oracle.price(weights, tolerance)
        assert (policy.service >= 0).all()
        assert (cut.weights >= 0).all()
        assert weights @ policy.service <= h(weights) * (1 + model.accuracy)
        assert cut.bound >= h(cut.weights) * (1 - model.accuracy)


@pytest.mark.parametrize(
    "model", [*EXACT_MODELS.values(), LISTED_POOL], ids=[*EXACT_MODELS, "pool"]
)
@few
@given(seed=seeds)
def test_an_exact_oracle_reaches_h_from_both_sides(model, seed):
    oracle, weights, h = ask(model, seed)
    assume(most_refined(oracle).exact)
    policy, cut = oracle.price(weights)
    assert weights @ policy.service == near(h(weights), model.accuracy)
    assert cut.weights / cut.weights.max() == near(weights / weights.max(), 1e-12)
    assert cut.bound == near(h(cut.weights), model.accuracy)


@every_model
@few
@given(seed=seeds)
def test_every_policy_obeys_every_cut(model, seed):
    oracle, weights, _ = ask(model, seed)
    queries = weights * np.random.default_rng(seed).random((4, len(weights))) ** 3
    results = list(map(oracle.price, queries))
    services = np.array([priced.policy.service for priced in results])
    for _, cut in results:
        assert (services @ cut.weights <= cut.bound * (1 + 1e-12)).all()


@every_model
@few
@given(seed=seeds)
def test_each_type_alone(model, seed):
    oracle, weights, h = ask(model, seed)
    single_class = oracle.single_class
    for request, alone in enumerate(np.eye(len(weights))):
        cut = single_class.cut(request)
        assert single_class.policy(request).service == near(alone * single_class.rates, 1e-12)
        assert (cut.weights == alone).all()
        assert cut.bound == single_class.ceilings[request]
        assert single_class.rates[request] <= h(alone) * (1 + model.accuracy)
        assert cut.bound >= h(alone) * (1 - model.accuracy)


@every_model
@few
@given(seed=seeds)
def test_column_generation_returns_evidence_for_both_bounds(model, seed):
    oracle, weights, h = ask(model, seed)
    nothing, direction = 0 * weights, 1 / weights
    found = GroupSolver(oracle).shoot_ray(nothing, direction, StoppingRule(1e-8))
    lower, upper = found.lower, found.cut.step_length(nothing, direction)
    assert (found.mixture.service >= lower * direction).all()
    assert found.cut.bound >= h(found.cut.weights) * (1 - model.accuracy)
    assert lower <= upper
    if oracle.exact:
        assert upper == near(lower)


@exact_models
@few
@given(seed=seeds)
def test_an_exact_oracles_slopes_are_differences_of_h(model, seed):
    oracle, weights, h = ask(model, seed)
    assume(most_refined(oracle).exact)
    group, step = oracle.group, 1e-3
    mixture = PolicyMixture(group, (oracle.price(weights).policy,), np.ones(1))
    position = seed % len(group.links)
    link = group.switch.links[group.links[position]]
    assume(link.p is not None and link.p * (1 + step) <= 1)

    def h_at(factor):
        links = [replace(link, p=link.p * factor) if x is link else x for x in group.switch.links]
        return model.support(replace(group.switch, links=links), group.spread(weights))

    # Where the best policy changes within the step, the slope lies between the two differences.
    here = h(weights)
    below, above = sorted([(1 - h_at(1 - step) / here) / step, (h_at(1 + step) / here - 1) / step])
    slope = oracle.slopes(weights, mixture)[position] * link.p / here
    assert below - 1e-4 <= slope <= above + 1e-4


@every_model
def test_a_policy_pickles_without_its_oracle(model):
    oracle, weights, _ = ask(model, 1)
    policy = oracle.price(weights).policy
    saved = pickle.dumps(policy)
    assert (pickle.loads(saved).service == policy.service).all()
    assert type(oracle).__name__.encode() not in saved
