"""The links' state and its ready types, by the quick ways and by the plain one."""

import numpy as np
import pytest

from capacity import Link, Request, Switch
from simulate.engine import ledger, states
from simulate.engine.layout import layout_of, new_slot


def drawn_switch(rng, links, most_p):
    p = rng.uniform(0, most_p, links)
    p[0] = 1.0
    parts = [Link(f"u{j}", p[j], channels=1 + j % 2) for j in range(links)]
    groups = [rng.permutation(links)[: rng.integers(1, 5)] for _ in range(300)]
    return Switch(parts, [Request([f"u{j}" for j in g], q=rng.integers(8) / 7) for g in groups])


@pytest.mark.parametrize(("links", "most_p", "skips"), [(40, 0.08, True), (12, 0.9, False)])
def test_links_have_their_chances_and_every_ready_type_is_listed(links, most_p, skips):
    rng, draws = np.random.default_rng(0), 3000
    switch = drawn_switch(rng, links, most_p)
    layout = layout_of(switch)
    finder, slot = states.finder_for(layout), new_slot(layout, rng.integers(3, size=300))
    assert bool(len(finder.hazards)) == skips
    given, seen = int(layout.order[-1]), []
    for _ in range(draws):
        states.bring_up_links(layout, finder, slot, given, rng)
        seen.append(slot.pairs.copy())
        if len(seen) % 30 == 0:
            up = [i for i in layout.order if slot.pairs[layout.links_of(i)].all()]
            ready = slot.ready[: states.list_ready(layout, finder, slot)]
            assert ready.tolist() == [i for i in up if slot.queues[i]]
    tails = layout.tails.copy()
    tails[layout.links_of(given)] /= tails[layout.links_of(given), :1]
    measured = (np.array(seen)[:, :, None] > np.arange(3)).mean(axis=0)
    assert (abs(measured - tails) <= 4.5 * np.sqrt(tails * (1 - tails) / draws) + 3 / draws).all()


def test_the_tree_picks_as_a_running_total_does():
    rng = np.random.default_rng(0)
    chances = rng.integers(3, size=37).astype(float)
    tree = ledger.new_tree(chances)
    for request in rng.integers(37, size=50):
        chances[request] = rng.integers(3)
        ledger.set_chance(tree, request, chances[request])
    picks = [ledger.pick(tree, point + 0.5) for point in range(int(chances.sum()) + 1)]
    assert picks == [*np.repeat(np.arange(37), chances.astype(int)), ledger.NONE]
