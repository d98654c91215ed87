"""The MDP of a pooled group as one LP over occupation measures (Manne 1960).

Each stage of a slot has a variable for each of its options: the share of the slots that take it.
What leaves a state in one stage is what the stage before led into it.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from capacity.lp.formulation import Named, RegionLP, chance_of_a_pair
from capacity.lp.models.pool.stages import PoolMDP, Stage, State
from capacity.model import hardware_of
from capacity.support.arrays import Floats


def occupation_lp(mdp: PoolMDP, rate_alone: Floats) -> RegionLP:
    """Write out the LP, with service in units of `rate_alone`."""
    import cvxpy as cp

    group, stages = mdp.group, mdp.stages
    shares = [cp.Variable(len(stage.states), nonneg=True, name="b") for stage in stages]
    decisions, constraints, swaps = [], [Named("time", cp.sum(shares[0]) == 1)], 0
    for k, (stage, x) in enumerate(zip(stages, shares, strict=True)):
        outflow = _indicator(stage.states, len(stage.starts)) @ x
        inflow = stages[k - 1].outcomes.T @ shares[k - 1]
        constraints.append(Named("balance", outflow == inflow, partial(_state_labels, mdp, k)))
        labels, sizes = partial(_option_labels, mdp, k, stage), partial(_sizes, mdp, k, stage)
        decisions.append(Named("b", x, labels, sizes=sizes))
        swaps = swaps + _indicator(stage.swapped, len(group.requests)) @ x
    served = cp.multiply(group.q / rate_alone, swaps)
    return RegionLP(group, rate_alone, served, decisions, constraints)


def _indicator(rows: Any, size: int) -> Any:
    """Return the sparse matrix of `size` rows with a 1 at [rows[k], k], unless rows[k] is −1."""
    from scipy import sparse

    columns = np.flatnonzero(rows >= 0)
    return sparse.csr_array((np.ones(len(columns)), (rows[columns], columns)), (size, len(rows)))


def _states(mdp: PoolMDP, number: int) -> list[State]:
    """List the states in which the stage of this `number` starts. Stage 1 follows the losses."""
    return list(mdp.left if number == 1 else mdp.held)


def _sizes(mdp: PoolMDP, number: int, stage: Stage) -> Floats:
    """Return roughly the greatest share of the slots that each option of a stage can have."""
    storages = hardware_of(mdp.group.switch).storages
    chances = [chance_of_a_pair(storages[link]) for link in mdp.group.links]
    by_state = [math.prod(chances[link] for link, _ in state) for state in _states(mdp, number)]
    sizes: Floats = np.array(by_state)[stage.states]
    return sizes


def _state_labels(mdp: PoolMDP, number: int) -> list[str]:
    """Describe the states in which the stage of this `number` starts."""
    return [f"stage {number + 1}; {_described(mdp, state)}" for state in _states(mdp, number)]


def _option_labels(mdp: PoolMDP, number: int, stage: Stage) -> list[str]:
    """Describe each option of a stage by its state, and by its swap or its place in the state."""
    states, group = _state_labels(mdp, number), mdp.group
    labels = []
    for option, (state, swapped) in enumerate(zip(stage.states, stage.swapped, strict=True)):
        action = f"option {option - stage.starts[state] + 1}"
        if swapped >= 0:
            action = f"swap {group.switch.request_names[group.requests[swapped]]}"
        labels.append(f"{states[state]}; {action}")
    return labels


def _described(mdp: PoolMDP, state: State) -> str:
    """List a state's pairs by link, with any age above 0."""
    names = [mdp.group.switch.link_names[link] for link in mdp.group.links]
    pairs = [f"{names[link]} age {age}" if age else names[link] for link, age in state]
    return f"up {', '.join(pairs)}" if pairs else "empty"
