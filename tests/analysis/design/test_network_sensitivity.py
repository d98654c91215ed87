"""`sensitivity` on networks, whose q belong to nodes."""

import numpy as np
import pytest
from networks import chain, diamond, dumbbell, grid, numbered
from tolerance import near

import capacity

BRIDGE = {(0, 1): 0.9, (0, 2): 0.6, (1, 2): 0.7, (1, 3): 0.5, (2, 3): 0.8}
UNEVEN = numbered(BRIDGE, [(0, 3), (1, 2)], {0: 0.7, 1: 0.9, 2: 0.8, 3: 0})
NETWORKS = {
    "uneven": UNEVEN,
    "stepwise": UNEVEN.with_settings(swapping="stepwise"),
    "few routes": UNEVEN.with_settings(max_routes=2),
    "stored": diamond().with_settings({"0-1.lifetime": "4 slots", "1.q": 0.5}),
    "max_swaps": dumbbell().with_settings({"channels": 2, "2.max_swaps": 1}),
    "kinks": grid([(0, 3), (1, 2)], size=2),
}


def scale_with(network, key, value):
    return capacity.margin(network.with_settings({key: value}), gap=1e-10).scale


def test_the_slopes_of_a_chain_are_those_of_its_product():
    result, scale = capacity.sensitivity(chain(3)), 0.9**3 * 0.6**2
    assert result.p == near([scale / 0.9] * 3)
    assert result.q == near([0, scale / 0.6, scale / 0.6, 0])
    assert "Each of these alone gains nothing: 0.q and 3.q." in str(result)


@pytest.mark.parametrize("network", NETWORKS.values(), ids=NETWORKS)
def test_slopes_and_advice_equal_finite_differences(network):
    result, step = capacity.sensitivity(network), 1e-5
    keys = [f"{name}.p" for name in network.link_names] + [f"{n}.q" for n in network.node_names]
    values = [link.p for link in network.links] + [node.q for node in network.nodes]
    for key, value, slope in zip(keys, values, np.append(result.p, result.q), strict=True):
        rise = scale_with(network, key, value * (1 + step)) / result.scale - 1
        assert slope * value / result.scale == pytest.approx(rise / step, abs=1e-4), key
    for each in result.improvements:
        better = scale_with(network, each.key, each.improved)
        assert better == near(result.scale * (1 + each.gain), 1e-7), each.key


def test_a_nodes_max_swaps_is_a_key():
    network = chain(2, p=1, q=0.5).with_settings({"channels": 3, "1.max_swaps": 1})
    best = capacity.sensitivity(network).improvements[0]
    assert (best.key, best.improved, best.gain) == ("1.max_swaps", 2, near(1))


def test_a_better_link_that_displaces_a_route_is_shown_to_lose():
    """The route by node 2 then takes the first request onto the link that the second needs."""
    links = {(0, 1): 0.5, (1, 3): 1, (0, 2): 0.499, (2, 3): 1}
    result = capacity.sensitivity(numbered(links, [(0, 3), (2, 3)], max_routes=1), [1, 1.9])
    worst = result.improvements[-1]
    assert (worst.key, worst.gain) == ("0-2.p", near((1 / 2.9) / 0.5 - 1))
    assert worst.lower <= worst.gain <= worst.upper < 0


def test_a_link_that_becomes_the_best_route_may_do_harm():
    """The clean link then sets a longer cutoff, which the noisy one cannot meet."""
    keys = {"coherence": "20 slots", "between": ("a", "b")}
    links = [
        capacity.Link("noisy", 0.3, fidelity=0.93, **keys),
        capacity.Link("clean", 0.299, **keys),
        capacity.Link("last", 0.3, **keys | {"between": ("b", "c")}),
    ]
    network = capacity.Network(links, [capacity.Request(("a", "c"), rate=1)], min_fidelity=0.85)
    before = capacity.margin(network)
    after = capacity.margin(network.with_settings({"clean.p": 0.299 * 1.01}))
    assert before.all_routes
    assert after.scale < 0.8 * before.scale
    assert capacity.sensitivity(network).p_gain[1] == near(after.scale / before.scale - 1, 1e-6)
