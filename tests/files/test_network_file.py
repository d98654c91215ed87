"""A network in a file, and its keys in `--set` and `--vary`."""

import pickle
from pathlib import Path

import pytest
from networks import chain, grid, mesh

import capacity
from capacity import InputError, LimitError, Link, Request, Switch
from capacity.sweeps.records import fingerprint

SAVED = Path(__file__).parents[1] / "saved" / "switch-3-network.toml"
LINKS = """
[links]
west = { between = ["delft", "utrecht"], p = 0.5 }
east = { between = ["utrecht", "arnhem"], p = 0.5 }
north = { between = ["arnhem", "zwolle"], p = 0.5 }
"""
REQUEST = '[[requests]]\nusers = ["delft", "arnhem"]\n'


@pytest.mark.parametrize("ending", ["toml", "json"])
def test_a_saved_network_opens_as_it_was(tmp_path, ending):
    for network in (capacity.load(SAVED), capacity.load("example:regional"), mesh(6)):
        capacity.save(network, path := tmp_path / f"network.{ending}")
        assert capacity.load(path) == network == pickle.loads(pickle.dumps(network))
    assert path.read_text().count("users") == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LINKS + REQUEST.replace("delft", "delf"), '"delf" is not a node. Did you mean "delft"'),
        ("nodes.utrect.q = 0.5" + LINKS + REQUEST, 'no link names. Did you mean "utrecht"'),
        (LINKS.replace('"zwolle"', '"arnhem"') + REQUEST, 'joins "arnhem" to itself'),
        (LINKS.replace('"zwolle"', '"Arnhem"') + REQUEST, 'joins "arnhem" to itself'),
        (LINKS.replace(', "zwolle"', "") + REQUEST, "two nodes, not 1"),
        (LINKS.replace("zwolle", "west") + REQUEST, 'a node and a link are both named "west"'),
        (LINKS + "spur = 0.5\n" + REQUEST, 'link "spur" has no between'),
        (LINKS.replace("p =", "q =") + REQUEST, "q belongs to a node"),
        (LINKS + REQUEST + "q = 0.5", "q belongs to the nodes"),
        (LINKS + REQUEST + 'swapping = "stepwise"', "top of the file"),
        (LINKS + REQUEST + 'routes = [["delft", "arnhem"]]', 'no link joins "delft" and "arnhem"'),
        (LINKS + REQUEST + 'routes = [["delft", "utrecht"]]', "List every node from"),
        (LINKS + REQUEST + 'routes = ["delft", "utrecht", "arnhem"]', "must be a list"),
        (LINKS + REQUEST + 'routes = [["delft", "utrecht", "delft", "arnhem"]]', "twice"),
        (LINKS + REQUEST + 'routes = [["delft", "utrecht", "arnhem"]]\nmax_hops = 1', "2 hops"),
        (LINKS + REQUEST + "each = 1", "two or more"),
        (LINKS + '[[requests]]\nusers = "all"', "neighbours of one node"),
        ("memories = 2" + LINKS + REQUEST, "no shared pool"),
        ('swapping = "stepwize"' + LINKS + REQUEST, 'Did you mean "stepwise"'),
        ("nodes.delft.latitude = 120" + LINKS + REQUEST, "from -90 to 90"),
        ('links.a = 0.5\n[[requests]]\nusers = ["a"]\nmax_hops = 2', "only for a Network"),
    ],
)
def test_a_fault_in_a_file_is_named(text, message):
    with pytest.raises(InputError, match=message):
        capacity.loads(text)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"buffer": 3}, "has buffer = 3"),
        ({"lifetime": "3 slots"}, "perfect, unlimited memories"),
        ({"cutoff": "3 slots"}, 'use swapping = "together"'),
        ({"coherence": "3 slots", "min_fidelity": 0.9}, "with min_fidelity"),
        ({"protocol": "dejmps", "target": 0.9, "stage": "after"}, 'Use stage = "before"'),
        ({"0-2.q": 0.5}, "not a node"),
        ({"1.swapping": "together"}, "the whole network"),
    ],
)
def test_a_setting_that_has_no_meaning_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        chain(2, swapping="stepwise").with_settings(settings)


def test_a_switch_refuses_the_keys_of_a_network():
    with pytest.raises(InputError, match="Build a Network"):
        Switch([Link("a", 1, between=("x", "y"))], [Request(["a"])])
    with pytest.raises(InputError, match="only for a network"):
        capacity.load("example:paper").with_settings(max_hops=2)


@pytest.mark.parametrize("question", [capacity.link_states, capacity.matchings])
def test_a_network_has_no_t_states(question):
    with pytest.raises(InputError, match="this is a network"):
        question(chain(2))


def test_every_pair_of_too_many_nodes_is_refused_before_it_is_built():
    links = "".join(f'l{k} = {{ between = ["{k}", "{k + 1}"], p = 1 }}\n' for k in range(700))
    with pytest.raises(LimitError, match="245,350 request types"):
        capacity.loads(f'[links]\n{links}[[requests]]\nusers = "all"\neach = 2')


@pytest.mark.parametrize(("top", "own"), [("", ""), ('swapping = "stepwise"', "max_hops = 3")])
def test_too_many_requests_to_list_routes_for_are_refused_before_they_are_built(top, own):
    links = "".join(f'l{k} = {{ between = ["{k}", "{k + 1}"], p = 1 }}\n' for k in range(399))
    with pytest.raises(LimitError, match="79,800 request types need a list of routes"):
        capacity.loads(f'{top}\n[links]\n{links}[[requests]]\nusers = "all"\neach = 2\n{own}')


def test_max_hops_for_all_passes_over_a_request_of_three_users():
    network = grid([(0, 8), (0, 2, 4)]).with_settings(max_hops=4)
    assert [request.max_hops for request in network.requests] == [4, None]


def test_every_key_changes_a_sweeps_fingerprint():
    changes = [{}, {"q": 0.5}, {"4.q": 0.5}, {"max_swaps": 1}, {"4.max_swaps": 1}]
    changes += [{"swap_fidelity": 0.9}, {"swapping": "stepwise"}, {"max_routes": 2}]
    changes += [{"max_hops": 4}, {"0-1.p": 0.1}]
    assert len({fingerprint(grid().with_settings(each)) for each in changes}) == len(changes)
