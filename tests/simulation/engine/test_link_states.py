"""The links' state and its ready types, by the quick ways and by the plain one."""

import numpy as np
import pytest

from capacity import Link, Request, Switch
from simulate.engine import link_states
from simulate.engine.switch_arrays import new_slot, switch_arrays_of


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
    arrays = switch_arrays_of(switch)
    index, slot = link_states.link_index_of(arrays), new_slot(arrays, rng.integers(3, size=300))
    assert bool(len(index.hazards)) == skips
    given, seen = int(arrays.order[-1]), []
    for _ in range(draws):
        link_states.draw_link_state(arrays, index, slot, given, rng)
        seen.append(slot.pairs.copy())
        if len(seen) % 30 == 0:
            up = [i for i in arrays.order if slot.pairs[arrays.links_of(i)].all()]
            ready = slot.ready[: link_states.list_ready(arrays, index, slot)]
            assert ready.tolist() == [i for i in up if slot.queues[i]]
    tails = arrays.tails.copy()
    tails[arrays.links_of(given)] /= tails[arrays.links_of(given), :1]
    measured = (np.array(seen)[:, :, None] > np.arange(3)).mean(axis=0)
    assert (abs(measured - tails) <= 4.5 * np.sqrt(tails * (1 - tails) / draws) + 3 / draws).all()
