"""The choice of simulator, and of the evidence for it. No other file knows every `System`."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.random import SeedSequence

from capacity.model import Network, Switch
from capacity.support.arrays import Floats, Ints
from simulate.engine.arrivals import Arrivals, Poisson
from simulate.engine.pacing import Pacer
from simulate.engine.policies import PolicyLike
from simulate.engine.randomness import branch
from simulate.engine.replication import Observer, Replication
from simulate.engine.setup import Engine
from simulate.engine.stepwise.system import StepwiseReplication, StepwiseSystem
from simulate.engine.system import SamplePath, System
from simulate.evidence import constant_backlog, priced_bounds, static_policy
from simulate.evidence.batch_means import Batches, BoundaryInterval
from simulate.evidence.saturation import SaturatedSwitch
from simulate.evidence.stability import SaturationTest, StabilityTest, Verdict


def system_for(
    switch: Switch,
    policy: PolicyLike = "max-weight",
    priority: Sequence[str] | None = None,
    spend: str = "oldest",
    ties: str = "fixed",
) -> System:
    """Check the options of `run` that these are, and make the switch ready to simulate."""
    if isinstance(switch, Network) and switch.swapping == "stepwise":
        return StepwiseSystem(switch, policy, priority, spend, ties)
    return Engine(switch, policy, priority, spend, ties)


def sample_path(
    system: System,
    arrivals: Arrivals,
    seed: SeedSequence,
    backlog: Ints,
    observers: Sequence[Observer] = (),
) -> SamplePath:
    """Start a replication at slot 0, with the queues `backlog`."""
    if isinstance(system, StepwiseSystem):
        return StepwiseReplication(system, arrivals, seed, backlog, observers)
    assert isinstance(system, Engine)
    return Replication(system, arrivals, seed, backlog, observers)


def verdict_on(
    system: System,
    arrivals: Arrivals,
    batches: Batches,
    path: SamplePath,
    seed: SeedSequence,
    pacer: Pacer,
) -> Verdict:
    """Judge a run by the strongest test that the system allows. See `StabilityTest`."""
    if isinstance(system, Engine):
        return SaturationTest(system, arrivals, batches, path, seed, pacer).verdict()
    return StabilityTest(system, arrivals, batches, path, seed, pacer).verdict()


def service_intervals(
    system: System, direction: Floats, confidence: float, seed: SeedSequence, pacer: Pacer
) -> Iterator[BoundaryInterval]:
    """Yield ever narrower intervals for the boundary, from the service of a system at its limit.

    That is sound only for a throughput-optimal policy or a schedule.
    """
    if isinstance(system, StepwiseSystem):
        return priced_bounds.intervals(system, direction, confidence, seed, pacer)
    assert isinstance(system, Engine)
    method = constant_backlog if system.is_optimal else static_policy
    intervals: Iterator[BoundaryInterval] = method.intervals(
        system, direction, confidence, seed, pacer
    )
    return intervals


def compile_for_boundary(system: System, direction: Floats, pacer: Pacer) -> None:
    """Compile now what measuring a boundary needs, so that no time limit counts the wait."""
    samples_states = system.is_optimal or system.follows_schedule
    if isinstance(system, Engine) and samples_states and not system.stores:
        SaturatedSwitch(system, direction, branch(0), pacer)
    else:
        nothing = np.zeros(len(direction), np.int64)
        sample_path(system, Poisson(nothing.astype(float)), branch(0), nothing)
