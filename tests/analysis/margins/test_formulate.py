"""The LP in a user's hands: in cvxpy, as a file that HiGHS solves, and as a table."""

import math
import re

import cvxpy as cp
import highspy
import numpy as np
import pytest
from command_line import run
from families import symmetric
from networks import chain, diamond, dumbbell

import capacity
from capacity import InputError, LimitError, Link, Request, Switch
from capacity.lp.lp_files import write_lp


def solve_file(path):
    """Solve as a user would, with HiGHS's defaults. Return the optimum and the LP that was read."""
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    assert highs.readModel(str(path)) != highspy.HighsStatus.kError
    highs.run()
    assert highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    return highs.getInfo().objective_function_value, highs.getLp()


def two_links(p, **keys):
    return Switch([Link("a", p, **keys), Link("b", p, **keys)], [Request(("a", "b"), 0.5, 0.1)])


def triangle(p):
    """Any two pairs make a swap, and three make only one."""
    return symmetric(3, p), 3 * p**2 * (1 - p) + p**3


def one_memory_each(p):
    """A swap takes the longer of two geometric waits."""
    return two_links(p, buffer=1), 5 / (2 / p - 1 / (1 - (1 - p) ** 2))


def unlimited(p):
    return two_links(p, buffer="unlimited"), 5 * p


def stepwise_chain(p):
    """Each pair passes two swaps."""
    return chain(4, p, 0.6, swapping="stepwise"), p * 0.6**2


def two_routes(p):
    return diamond(p, 0.9), 2 * 0.9 * p**2


def two_of_three_memories(p):
    return symmetric(3, p, memories=2), p**2


@pytest.mark.parametrize("suffix", ["mps", "lp"])
@pytest.mark.parametrize("p", [0.6, 1e-4])
@pytest.mark.parametrize(
    "family",
    [triangle, one_memory_each, unlimited, two_of_three_memories, stepwise_chain, two_routes],
)
def test_highs_finds_the_closed_form_in_a_file(family, p, suffix, tmp_path):
    switch, margin = family(p)
    capacity.formulate(switch).save(tmp_path / f"switch.{suffix}")
    assert solve_file(tmp_path / f"switch.{suffix}")[0] == pytest.approx(margin, rel=1e-6, abs=0)


@pytest.mark.parametrize("p", [0.6, 1e-4])
@pytest.mark.parametrize(
    "keys",
    [
        {"cutoff": "3 slots"},
        {"lifetime": "20 slots", "buffer": 2},
        {"cutoff": "2 slots", "memories": 2},
        {"channels": 2, "max_swaps": 1},
    ],
)
def test_a_file_agrees_with_the_proved_margin(keys, p, tmp_path):
    switch = symmetric(3, p).with_settings(keys)
    proved = capacity.margin(switch, method="enumerate")
    capacity.formulate(switch).save(tmp_path / "switch.mps")
    assert solve_file(tmp_path / "switch.mps")[0] == pytest.approx(proved.scale, rel=1e-4, abs=0)


def test_a_pool_has_its_known_margin():
    """The value is from an independent LP over the whole MDP."""
    links = [Link(f"u{p}", p, lifetime="30 slots") for p in (0.2, 0.1, 0.05, 0.02)]
    pairs = [(a.name, b.name) for a in links for b in links if a.p > b.p]
    switch = Switch(links, [Request(users, rate=0.01) for users in pairs], memories=3)
    lp = capacity.formulate(switch)
    assert lp.problem.solve(solver="HIGHS") == pytest.approx(0.644627368, rel=1e-7)
    assert (lp.states, len(lp.labels)) == (None, lp.b.size)


@pytest.mark.parametrize("suffix", ["mps", "lp"])
def test_no_name_breaks_a_file(suffix, tmp_path):
    names = ["a b", "a_b", "1e5 <= \\ end", "*RHS: [x]^2", "東京", "$'\"", "?", "x" * 60]
    links = [Link(name, 0.5) for name in names]
    requests = [Request(names[k : k + 2], rate=0.1, name=names[k]) for k in range(0, 8, 2)]
    requests += [
        Request([name], rate=0.0, name="a  -  b" + "!" * k) for k, name in enumerate(names)
    ]
    lp = capacity.formulate(Switch(links, requests))
    lp.save(path := tmp_path / f"東京 switch.{suffix}")
    optimum, read = solve_file(path)
    assert optimum == pytest.approx(2.5)
    assert len(set(read.col_names_)) == lp.b.size + 1
    assert len(set(read.row_names_)) == read.num_row_ == 12 + 4 * 4
    for name in [*read.col_names_, *read.row_names_]:
        assert re.fullmatch(r"[a-z][\w@.]{0,254}", name, re.ASCII)


def test_b_and_its_labels_give_the_service_of_the_paper(paper):
    lp = capacity.formulate(paper, [1, 1, 1])
    assert lp.problem.solve() == pytest.approx(float(lp.scale.value))
    chances = np.where(lp.states == 1, paper.p, 1 - paper.p).prod(axis=1)
    by_definition = paper.q * ((chances * lp.b.value) @ lp.matchings)
    assert lp.service.value == pytest.approx(by_definition)
    assert (lp.service.value >= lp.scale.value * (1 - 1e-6)).all()
    assert lp.labels[-1].startswith(f"up {', '.join(paper.link_names)}; swap ")


def test_independent_groups_share_the_scale_and_ignore_each_others_links():
    switch = Switch.from_arrays([0.5, 0.2, 0.9, 0], [(2,), (3,), (0, 1)], rates=[1, 0, 1])
    lp = capacity.formulate(switch)
    assert lp.problem.solve(solver="HIGHS") == pytest.approx(0.1)
    assert lp.service.value[1:] == pytest.approx([0, 0.1])
    assert (lp.states[lp.matchings[:, 0] > 0] == [-1, -1, 1, -1]).all()


def test_a_constraint_can_be_added():
    """With a ban on swaps while all three links are up, exactly two must be."""
    switch, _ = triangle(0.6)
    lp = capacity.formulate(switch)
    ban = lp.b[lp.states.all(axis=1)] == 0
    problem = cp.Problem(lp.problem.objective, [*lp.problem.constraints, ban])
    assert problem.solve(solver="HIGHS") == pytest.approx(3 * 0.6**2 * 0.4)


def test_the_table_of_a_margin_reaches_the_boundary():
    switch, margin = triangle(0.6)
    table = capacity.margin(switch).table()
    assert table.service() == pytest.approx(np.full(3, margin / 3), rel=1e-7)
    assert table.b.sum(axis=1) == pytest.approx(np.ones(8))


def test_with_stored_pairs_the_table_has_the_share_of_each_state_and_action():
    switch, margin = one_memory_each(0.3)
    table = capacity.margin(switch, start=[0.05]).table()
    assert math.fsum(table.b) == pytest.approx(1)
    assert 0.5 * table.b @ table.matchings == pytest.approx([0.1 * margin])
    assert table.service() == pytest.approx([0.1 * margin])
    assert "up a, b; swap a-b; then empty" in repr(table)


@pytest.mark.parametrize(("swapping", "margin"), [("together", 0.2018688), ("stepwise", 0.224)])
def test_a_network_has_a_table_and_takes_constraints(swapping, margin):
    """The margins are from an independent LP. Both requests need the middle link alike."""
    network = dumbbell(swapping=swapping)
    table = capacity.margin(network).table()
    assert table.service() == pytest.approx([margin, margin])
    assert len(table.labels) == len(table.b) > 0
    lp = capacity.formulate(network, [1, 0])
    problem = cp.Problem(lp.problem.objective, [*lp.problem.constraints, lp.service[1] >= margin])
    assert problem.solve(solver="HIGHS") == pytest.approx(margin)


def test_small_numbers_get_a_warning():
    with pytest.warns(UserWarning, match="a solver may take for 0"):
        _ = capacity.formulate(triangle(1e-4)[0]).problem
    with pytest.warns(UserWarning, match="near a solver's tolerances"):
        _ = capacity.formulate(two_links(1e-7, buffer=1), [1e-7]).problem


def test_a_file_that_misses_the_proved_bounds_is_kept_with_a_warning(tmp_path):
    switch, margin = triangle(0.5)
    with pytest.warns(UserWarning, match="misses the margin by 50.00%"):
        write_lp(capacity.formulate(switch)._ray, tmp_path / "a.mps", (2 * margin, 3 * margin))
    assert solve_file(tmp_path / "a.mps")[0] == pytest.approx(margin)


def test_what_cannot_be_written_is_refused(tmp_path):
    with pytest.raises(LimitError, match='"enumerate"'):
        capacity.formulate(symmetric(20, 0.5))
    with pytest.raises(InputError, match="a-b can never be served"):
        capacity.formulate(two_links(0))
    with pytest.raises(InputError, match=r"\.mps or \.lp"):
        capacity.formulate(two_links(0.5)).save(tmp_path / "switch.txt")
    assert not list(tmp_path.iterdir())


def test_the_command_writes_the_lp(in_empty_folder):
    ran = run("capacity export example:paper --set p=0.5 --set q=1 --direction 1,0,0 --out a.LP")
    assert (ran.code, ran.out.split(":")[0]) == (0, "Wrote a.LP")
    (in_empty_folder / "a.LP").rename("b.lp")
    users = len(capacity.load("example:paper").requests[0].users)
    assert solve_file("b.lp")[0] == pytest.approx(0.5**users)
