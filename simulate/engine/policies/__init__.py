"""Scheduling policies. In each slot a policy chooses a *matching*: the swaps to attempt.

- `max_weight/` is the throughput-optimal policy. Its `definition.py` is the place to start.
- `ordered.py` has the maximal-matching heuristics: greedy, strict priority and random.
- `schedule.py` follows a static randomised policy, such as the one that the LP finds.
- `custom/` calls a user's function or `Policy`.

Each gives the slot loop a `Chooser`, whose docstring is the contract. Where links that keep pairs
share a pool of memories, `pool.py` gives them out before the matching is chosen.
"""

from collections.abc import Sequence

from capacity.model import Switch
from capacity.support.errors import InputError, choose
from capacity.support.text import quote
from simulate.engine.policies import max_weight, ordered, schedule
from simulate.engine.policies.chooser import Chooser
from simulate.engine.policies.custom import agent, functions, interface
from simulate.engine.switch_arrays import SwitchArrays

NAMES = ("max-weight", "greedy", "priority", "random")
UNUSED_PRIORITY = 'priority is the order for the policy "priority", which is not in use.'
UNUSED_TIES = 'ties is for the policy "max-weight", which is not in use.'
TIES = ("fixed", "random")

# Whatever may be passed as `policy`.
PolicyLike = str | schedule.Schedule | functions.Function | interface.Policy


def chooser_for(
    switch: Switch,
    arrays: SwitchArrays,
    policy: object,
    priority: Sequence[str] | None,
    random_ties: bool = False,
) -> Chooser:
    """Check a user's `policy` (a name, a schedule, a function or a `Policy`), and prepare it.

    `priority` lists the request types in order, for the policy of that name. `random_ties` is for
    Max-Weight.
    """
    name = choose(policy, NAMES, "policy") if isinstance(policy, str) else None
    if priority is not None and name != "priority":
        raise InputError(UNUSED_PRIORITY)
    if random_ties and name != "max-weight":
        raise InputError(UNUSED_TIES)
    match name:
        case "max-weight":
            return max_weight.chooser(arrays, random_ties)
        case "greedy":
            return ordered.greedy(arrays)
        case "priority":
            return ordered.by_priority(switch, arrays, priority)
        case "random":
            return ordered.at_random(arrays)
    if isinstance(policy, schedule.Schedule):
        return schedule.following(switch, arrays, policy)
    if isinstance(policy, interface.Policy):
        return agent.template(switch, policy)
    if isinstance(policy, type) and issubclass(policy, interface.Policy):
        raise InputError(f"policy is a class. Pass an instance of it: {policy.__name__}().")
    if callable(policy):
        return functions.calling(switch, arrays, policy)
    raise InputError(
        f"policy must be {', '.join(NAMES)}, a Policy, a schedule or a function, "
        f"not {quote(policy)}."
    )
