"""The result of `run`, and its report."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from capacity.model import Switch, hardware_of
from capacity.support.arrays import Floats, Ints
from capacity.support.results import Result
from capacity.support.text import columns, paragraph, sections
from simulate.evidence.verdicts import Word
from simulate.wording import percent, slot_count, time_unit


@dataclass(frozen=True, eq=False, repr=False)
class Interval(Result):
    """The ends of a confidence interval for each request type; NaN where there is none."""

    lower: Floats
    upper: Floats


@dataclass(frozen=True, eq=False, repr=False)
class Trace(Result):
    """The queues at up to 1,001 evenly spaced times: `queues[k]` is after `slots[k]` slots."""

    slots: Floats
    queues: Ints

    def _report(self) -> str:
        return f"The queues at {len(self.slots):,} times in {slot_count(int(self.slots[-1]))}."


@dataclass(frozen=True, eq=False, repr=False)
class Run(Result):
    """A simulation and its verdict. Vectors are by request type, in slots and requests a slot.

    Attributes:
        verdict, reason: "stable", "unstable" or "undecided", and why.
        slots: Over all replications.
        rates: The mean arrivals that were asked for.
        arrivals, served, backlog: Counts over the whole run. A starting backlog counts as arrivals,
            so arrivals = served + backlog.
        mean_queue, mean_wait, throughput, growth: Means after the warm-up, which is the first fifth
            of each replication. The queue is taken at the start of a slot, and the wait is the
            queue over the arrivals a slot, by Little's law.
        mean_fidelity, least_fidelity: Of the states delivered: the mean after the warm-up, and the
            least of the whole run.
        expired: By link, the stored pairs lost to a cutoff or a lifetime over the whole run.
        timed_out: Whether the time limit made the run shorter.
        intervals: For each of the five means. Queues and waits have one only in a stable run,
            and nothing has one in a run that holds too few bursts.
        wait_percentiles: For each percentile asked for, such as "99", the wait of each type.
        trace: Of the first replication, if it was asked for.
    """

    verdict: Word
    reason: str
    policy: str
    seed: int
    slots: int
    replications: int
    requests: tuple[str, ...]
    rates: Floats
    arrivals: Ints
    served: Ints
    backlog: Ints
    mean_queue: Floats
    mean_wait: Floats
    throughput: Floats
    growth: Floats
    mean_fidelity: Floats
    least_fidelity: Floats
    expired: Ints
    timed_out: bool
    confidence: float
    intervals: Mapping[str, Interval]
    wait_percentiles: Mapping[str, Floats]
    trace: Trace | None = field(repr=False)
    switch: Switch = field(repr=False)

    def _report(self) -> str:
        slot, per, unit = time_unit(self.switch)
        table: dict[str, Sequence[object]] = {
            "Request": self.requests,
            "Rate": list(self.rates / slot),
            "Throughput": self._with_errors("throughput", 1 / slot),
        }
        if self.verdict == "stable":
            table["Mean queue"] = self._with_errors("mean_queue", 1.0)
            table["Mean wait"] = self._with_errors("mean_wait", slot)
        else:
            table["Growth"] = self._with_errors("growth", 1 / slot)
            table["Backlog"] = [f"{left:,}" for left in self.backlog]
        table |= {f"Wait {key}%": list(row * slot) for key, row in self.wait_percentiles.items()}
        advice = " More slots may decide it." if self.verdict == "undecided" else ""
        split = f" in {self.replications} replications" if self.replications > 1 else ""
        waits = f", waits in {unit}" if self.verdict == "stable" or self.wait_percentiles else ""
        cut_short = " The time limit cut it short." if self.timed_out else ""
        verdict = paragraph(f"{self.verdict.capitalize()}: {self.reason}{advice}")
        setting = f"Policy {self.policy}, {slot_count(self.slots)}{split}, seed {self.seed}."
        return sections(
            f"{verdict}\n{setting}{cut_short}",
            columns(list(table), zip(*table.values(), strict=True)),
            *self._pair_tables(),
            f"Rates are requests {per}{waits}, ± a {percent(self.confidence)} interval.",
        )

    def _pair_tables(self) -> list[str]:
        """Tabulate fidelities and expired pairs, where there is anything to say of them."""
        tables, (slot, per, _) = [], time_unit(self.switch)
        if (self.least_fidelity < 1).any():
            means = self._with_errors("mean_fidelity", 1.0)
            rows = zip(self.requests, means, self.least_fidelity, strict=True)
            tables.append(columns(["Request", "Mean fidelity", "Least fidelity"], rows))
        if hardware_of(self.switch).keeps_pairs:
            links = zip(
                self.switch.link_names, hardware_of(self.switch).storages, self.expired, strict=True
            )
            lost = [
                (name, f"{pairs:,}", pairs / float(self.slots) / slot)
                for name, storage, pairs in links
                if storage.keeps
            ]
            tables.append(columns(["Link", "Pairs expired", f"Pairs {per}"], lost))
        return tables

    def _with_errors(self, key: str, factor: float) -> list[str]:
        means = getattr(self, key)
        errors = self.intervals[key].upper - means
        return list(map(_with_error, means * factor, errors * factor))


def _with_error(mean: float, error: float) -> str:
    if math.isnan(mean):
        return "-"
    return f"{mean:.4g}" if math.isnan(error) else f"{mean:.4g} ± {error:.2g}"
