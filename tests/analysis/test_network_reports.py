"""What a planner reads of a network: utilisation, routes, the ceiling, the notes and the map."""

import pickle
import re
from dataclasses import replace
from itertools import combinations

import pytest
from command_line import run
from networks import chain, diamond, dumbbell, grid, mesh, numbered
from tolerance import near

import capacity
from capacity import Link
from capacity.lp.flows import RouteFlow, without_needless_loops


def words(result):
    return " ".join(repr(result).split())


@pytest.mark.parametrize("swapping", ["together", "stepwise"])
def test_a_feasible_load_uses_what_its_swaps_take(swapping):
    network = numbered({(0, 1): 0.5, (1, 2): 0.8, (2, 3): 0.1}, [(0, 2)], 0.5, swapping=swapping)
    result = pickle.loads(pickle.dumps(capacity.check(network, [0.1])))
    assert dict(result.utilisation) == near({"0-1": 0.4, "1-2": 0.25, "2-3": 0})
    (route,) = result.to_dict()["routes"]
    assert route.pop("rate") == near(0.1)
    assert route == {"request": "0-2", "nodes": [*"012"], "links": ["0-1", "1-2"], "order": ["1"]}
    assert "The fullest links, at these rates" in words(result)


def test_an_overload_is_shown_at_capacity():
    result = capacity.check(diamond(swapping="stepwise"), [5])
    assert list(result.utilisation.values()) == near([1] * 4, 1e-6)
    assert [route.rate for route in result.routes] == near([0.45, 0.45], 1e-6)
    assert "The fullest links, at capacity" in words(result)


def test_the_scarcest_link_is_swapped_last():
    network = numbered({(0, 1): 0.01, (1, 2): 1, (2, 3): 1}, [(0, 3)], 0.5, swapping="stepwise")
    report = words(capacity.margin(network))
    assert "Bottleneck: link 0-1 limits 0-3." in report
    assert "0.005 0 > 1 > 2 > 3; swaps in the order 2, 1" in report
    assert "Best link to improve: 0-1." in report


def test_a_loop_is_kept_only_where_it_gains():
    walk = RouteFlow(0, (0, 1, 3, 1, 2), (0, 2, 2, 1), (1, 3, 1), 0.1, (0.1,) * 4, (0.1,) * 3)
    links = {(0, 1): 1, (1, 2): 1, (1, 3): 1}
    assert without_needless_loops([walk, walk], numbered(links, [(0, 2)])) == [
        RouteFlow(0, (0, 1, 2), (0, 1), (1,), 0.2, (0.2, 0.2), (0.2,))
    ]
    assert without_needless_loops([walk], numbered(links, [(0, 2)], {1: 0.5})) == [walk]


def test_a_node_that_binds_is_named():
    network = dumbbell(swapping="stepwise").with_settings({"channels": 4, "2.max_swaps": 1})
    report = words(capacity.margin(network))
    assert "Bottleneck: the max_swaps of 2 limits 0-4 and 1-5." in report
    assert "node max_swaps used 2 1 100%" in report
    assert "Best link" not in report


def test_the_best_link_is_the_one_that_gains_most():
    links = {(0, 1): 0.9, (0, 2): 0.6, (1, 2): 0.7, (1, 3): 0.5, (2, 3): 0.8}
    network = numbered(links, [(0, 3)], {1: 0.9, 2: 0.8})
    result = capacity.margin(network)
    gains = {
        link.name: capacity.margin(network.with_settings({f"{link.name}.p": 1.01 * link.p})).scale
        for link in network.links
    }
    best = max(gains, key=gains.get)
    name, gain = re.search(r"improve: (\S+)\. .* estimated (\S+)%", words(result)).groups()
    assert (name, float(gain)) == (best, near(100 * (gains[best] / result.scale - 1), 0.02))


def test_the_ceiling_is_the_stepwise_margin():
    together, stepwise = (capacity.margin(dumbbell(swapping=s)) for s in ("together", "stepwise"))
    assert (together.ceiling, stepwise.ceiling) == (near(0.224), None)
    assert "the margin would be at most 0.224." in words(together)
    assert capacity.margin(grid(max_routes=1)).ceiling == near(1.023157895)
    stored = chain(2).with_settings(buffer=1, lifetime="3 slots")
    assert capacity.margin(stored, [1], start=[0.1]).ceiling == near(0.44)


def test_the_ceiling_counts_only_purified_pairs():
    keys = {"p": 1, "channels": 2, "fidelity": 0.85, "protocol": "bbpssw", "target": 0.77}
    success = 0.85**2 + 2 * 0.85 * 0.05 + 5 * 0.05**2
    result = capacity.margin(chain(2).with_settings(keys))
    assert (result.scale, result.ceiling) == near((0.6 * success**2, 0.6 * success))


def test_the_ceiling_is_not_held_down_by_a_buffer_under_purification():
    network = chain(2).with_settings(channels=8, fidelity=0.97, protocol="dejmps", target=0.9)
    assert capacity.margin(network.with_settings(buffer=2)).ceiling == near(0.6 * 8 * 0.9)


def test_a_switch_has_no_routes():
    answer = capacity.margin(capacity.load("example:paper")).to_dict()
    keys = ("utilisation", "routes", "all_routes", "ceiling")
    assert [answer[key] for key in keys] == [None, [], True, None]


@pytest.mark.parametrize(
    "ask",
    [
        *(capacity.check, capacity.margin, capacity.region, capacity.allocate),
        *(capacity.sensitivity, capacity.project, capacity.failures, capacity.describe),
        lambda network: capacity.threshold(network, "load"),
        lambda network: capacity.check_table(network, [[0.1]]),
    ],
)
def test_every_report_says_what_it_assumes(ask):
    whole, cut, stepwise = (
        words(ask(each))
        for each in (diamond(), diamond(max_routes=1), diamond(swapping="stepwise"))
    )
    listed, perfect = "listed routes only", "assumes perfect, unlimited memories"
    assert [listed in report for report in (whole, cut, stepwise)] == [False, True, False]
    assert [perfect in report for report in (whole, cut, stepwise)] == [False, False, True]
    assert "max_routes = 1" in cut


def test_a_refusal_on_some_routes_says_so_first():
    assert words(capacity.check(diamond(max_routes=1))).startswith("Not feasible on the listed")


def test_every_request_without_a_route_is_named():
    report = words(capacity.check(dumbbell().with_settings({"2-3.p": 0})))
    assert "0-4 can never be served: it has no route" in report
    assert "Nor can 1-5 be served" in report


def test_a_report_on_many_requests_is_short():
    lines = repr(capacity.margin(mesh(4))).splitlines()
    assert len(lines) < 90
    assert max(map(len, lines)) <= 92


@pytest.mark.parametrize(
    ("key", "rate", "value"),
    [("4.q", 0.3, 0.5), ("max_hops", 0.3, 2), ("4.max_swaps", 1.5, 2), ("max_routes", 0.3, 1)],
)
def test_thresholds_in_the_keys_of_a_network(key, rate, value):
    network = numbered({(0, 4): 1, (4, 1): 0.6}, [(0, 1)], swapping="stepwise")
    found = capacity.threshold(network.with_settings(channels=1 + 3 * (rate > 1)), key, [rate])
    assert found.fits == "always" if key == "max_routes" else found.value == near(value)


def test_a_sweep_over_the_models_and_a_node():
    result = capacity.sweep(chain(2), {"swapping": "together,stepwise", "1.q": [0.5, 1]}, workers=1)
    assert result.column("scale") == near([0.405, 0.81, 0.45, 0.9])


def test_a_sweep_says_what_each_row_rests_on(tmp_path):
    vary, out = {"swapping": "together,stepwise", "max_routes": [1, 2]}, tmp_path / "rows.csv"
    rows = capacity.sweep(diamond(), vary, out=out, workers=1).rows
    assert [row["all_routes"] for row in rows] == [False, True, True, True]
    assert [row["perfect_memories"] for row in rows] == [False, False, True, True]
    report = words(capacity.read_sweep(out))
    assert "listed routes only" in report
    assert "perfect, unlimited memories" in report
    assert "routes" not in words(capacity.sweep(diamond(), {"q": [1]}, workers=1))


def test_a_tiny_margin_is_not_given_as_a_change():
    assert "scaled by 1e-14. Bottleneck" in words(capacity.margin(chain(2, p=1e-7, q=1)))


def test_the_map_colours_each_link_by_its_utilisation():
    network = chain(2)
    network = replace(network, links=[*network.links, Link("spur", 0.5, between=("2", "$x"))])
    ax = capacity.plots.network(capacity.check(network.with_settings({"1-2.p": 0.5}), [0.15]))
    unused, used, *_ = ax.collections
    assert len(unused.get_segments()) == 1
    assert used.get_array().tolist() == near([25 / 0.9, 50])
    assert [text.get_text() for text in ax.texts] == ["0", "1", "2", r"\$x"]


def test_no_name_on_a_crowded_map_covers_another():
    from matplotlib.figure import Figure

    ax = capacity.plots.network(mesh(7, [(0, 1)]), ax=Figure(figsize=(2, 2)).add_subplot())
    ax.figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in ax.texts]
    assert 10 < len(boxes) < 49
    assert not any(one.fully_overlaps(other) for one, other in combinations(boxes, 2))


def test_no_name_on_a_map_is_cut_off():
    ax = capacity.plots.network(capacity.load("example:regional"))
    frame, boxes = ax.get_window_extent(), [text.get_window_extent() for text in ax.texts]
    assert len(boxes) == 18
    assert all(frame.containsx(box.x0) and frame.containsx(box.x1) for box in boxes)


def test_the_commands(tmp_path):
    ran = run(f"capacity check example:dumbbell --plot {tmp_path / 'map.svg'} --json")
    assert ran.json["utilisation"]["trunk"] == near(0.35 / 0.64 / 0.7)
    assert "pairs used at these rates" in (tmp_path / "map.svg").read_text()
    assert run("capacity failures example:dumbbell --json").json["failures"][0]["name"] == "trunk"
    for line in (f"margin example:paper --plot {tmp_path / 'map.svg'}", "failures example:paper"):
        assert "needs a network" in run(f"capacity {line}").err
