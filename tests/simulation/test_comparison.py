"""Policies side by side, on a switch where each one's boundary is known."""

import pytest

import capacity
import simulate
from capacity import InputError, LimitError, Switch

# Capacity is 1/2. Priority for the type that needs only the hub reaches 1/3, and for the other 1/2.
HUB = Switch.from_arrays([1.0, 0.5], [(0,), (0, 1)], rates=[1, 1])
QUICK = {"seed": 0, "precision": 0.15, "time_limit": None}


def test_shares_and_waits():
    policies = {"best": "max-weight", "in order": "priority", "planned": "schedule"}
    result = simulate.compare(HUB, policies=policies, **QUICK)
    assert (result.capacity, result.exact) == (pytest.approx(0.5), True)
    assert [each.policy for each in result.policies] == list(policies)
    for each, truth in zip(result.policies, (1 / 2, 1 / 3, 1 / 2), strict=True):
        assert each.lower <= truth <= each.upper
        assert each.share == pytest.approx(2 * truth, rel=0.15)
    _, in_order, planned = result.to_dict()["policies"]
    assert (in_order["verdict"], in_order["overall_wait"]) == ("unstable", None)
    # The schedule gives each type the hub half the time, which makes two single queues.
    assert planned["overall_wait"] == pytest.approx((2 - 0.4) / (2 * (0.5 - 0.4)), rel=0.02)
    assert repr(result).startswith("Short of capacity: in order reaches 6")


def test_capacity_is_simulated_when_the_linear_program_refuses(monkeypatch):
    def refuse(*_, **__):
        raise LimitError

    monkeypatch.setattr(capacity, "margin", refuse)
    result = simulate.compare(HUB, policies=["max-weight"], **QUICK)
    assert not result.exact
    assert result.capacity == pytest.approx(0.5, rel=0.15)
    assert "by simulating Max-Weight" in repr(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"policies": []}, "policies is empty"),
        ({"policies": "greedy"}, "policies must be a list"),
        ({"policies": ["greedy", "Greedy"]}, 'two policies are named "greedy"'),
        ({"policies": ["gredy"]}, 'Did you mean "greedy"'),
        ({"policies": ["greedy"], "priority": ["u1"]}, "which is not in use"),
        ({"load": 1}, "load must be more than 0 and less than 1"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(InputError, match=message):
        simulate.compare(HUB, **options)


def test_a_policy_object_is_compared():
    class HubFirst(simulate.Policy):
        def decide(self, state):
            return [i for i in (0, 1) if state.queues[i] and state.pairs[: i + 1].all()][:1]

    (own,) = simulate.compare(HUB, policies=[HubFirst()], **QUICK).policies
    assert own.policy == "HubFirst"
    assert own.lower <= 1 / 3 <= own.upper < 1 / 2
