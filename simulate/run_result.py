"""The result of `run`, and its report."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from capacity.model import Switch, hardware_of
from capacity.model.cautions import is_stepwise, max_weight_note, notes_on
from capacity.support.arrays import Floats, Ints
from capacity.support.results import Result
from capacity.support.text import LONGEST_TABLE, columns, paragraph, sections
from simulate.evidence.stability import Stability, why_unservable
from simulate.wording import (
    duration,
    percent,
    share_with_ends,
    slot_count,
    time_unit,
    wait_unit,
    wait_with_ends,
    why_no_waits,
    with_error,
)

_ROWS_OF_A_LONG_TABLE = 12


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
            queue over the arrivals a slot, by Little's law. Both are NaN in a stepwise network.
        mean_fidelity, least_fidelity: Of the states delivered: the mean after the warm-up, and the
            least of the whole run.
        key_rate: Secret bits a slot after the warm-up: the throughput times BB84's key fraction at
            the mean error rates. It is NaN for a type that is not of two users.
        expired: By link, the stored pairs lost to a cutoff or a lifetime over the whole run.
        timed_out: Whether the time limit made the run shorter.
        intervals: For each of the six means, for `within_deadline`, and by percentile for
            `wait_percentiles`. Queues and waits have one only in a stable run, and nothing has one
            in a run that holds too few bursts.
        wait_percentiles: For each percentile asked for, such as "99", the wait of each type.
        deadline, within_deadline: The deadline in whole slots, and the share of each type that was
            served within it; None unless one was given. Here and in the percentiles, a request
            that is still waiting counts with its wait so far. If the run is not stable, it counts
            as late, and with the longest wait of its type.
        trace: Of the first replication, if it was asked for.
    """

    verdict: Stability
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
    key_rate: Floats
    expired: Ints
    timed_out: bool
    confidence: float
    intervals: Mapping[str, Any]
    wait_percentiles: Mapping[str, Floats]
    deadline: int | None
    within_deadline: Floats | None
    # The mean wait of all requests, and the worst type's tails: each a value and its two ends.
    _overall: Mapping[str, tuple[float, float, float]] = field(repr=False)
    trace: Trace | None = field(repr=False)
    switch: Switch = field(repr=False)

    def _report(self) -> str:
        advice = " More slots may decide it." if self.verdict == "undecided" else ""
        split = f" in {self.replications} replications" if self.replications > 1 else ""
        cut_short = " The time limit cut it short." if self.timed_out else ""
        verdict = paragraph(f"{self.verdict.capitalize()}: {self.reason}{advice}")
        setting = f"Policy {self.policy}, {slot_count(self.slots)}{split}, seed {self.seed}."
        return sections(
            f"{verdict}\n{setting}{cut_short}",
            self._policy_note(),
            notes_on(self.switch, self.rates),
            self._queue_table(),
            self._tail_table(),
            self._fidelity_table(),
            self._expiry_table(),
            self._legend(),
            self._no_waits_note(),
        )

    def _policy_note(self) -> str:
        """Say when a failure to settle may be the policy's fault, and not the switch's."""
        if self.verdict == "stable" or why_unservable(self.switch, self.rates):
            return ""
        if self.policy == "max-weight":
            return max_weight_note(self.switch, self.rates)
        if self.verdict == "undecided":
            return ""
        return "Note: that holds for this policy. `capacity check` says whether any can keep up."

    def _queue_table(self) -> str:
        """List each type's throughput, and its waits if stable or else its growth; then totals."""
        slot, _, _ = time_unit(self.switch)
        length, unit = wait_unit(self.switch, self.mean_wait)
        table: dict[str, Sequence[object]] = {
            "Request": [*self.requests, f"All {len(self.requests):,} types"],
            "Rate": [*self.rates / slot, self.rates.sum() / slot],
            "Throughput": self._with_total("throughput", 1 / slot),
        }
        if self.verdict == "stable" and not why_no_waits(self.switch):
            overall, _, at_most = self._overall["mean_wait"]
            table["Mean queue"] = self._with_total("mean_queue", 1.0)
            table[f"Mean wait ({unit})"] = [
                *self._with_errors("mean_wait", length),
                with_error(overall * length, (at_most - overall) * length),
            ]
            title, badness = "The types that wait longest", self.mean_wait
        else:
            table["Growth"] = self._with_total("growth", 1 / slot)
            table["Backlog"] = [f"{left:,}" for left in (*self.backlog, self.backlog.sum())]
            title, badness = "The types whose queues grew most", self.growth
        # The verdict rests on the types that it names, so they come before all others.
        named = [f" {name}," in self.reason or f" {name} " in self.reason for name in self.requests]
        return _worst_first(table, title, np.lexsort((-badness, np.logical_not(named))))

    def _tail_table(self) -> str:
        """List the percentiles of the wait and the share within the deadline, with intervals."""
        table: dict[str, Sequence[object]] = {"Request": [*self.requests, "The worst type"]}
        badness = None
        longest = np.array([self._overall[f"wait_{key}"][0] for key in self.wait_percentiles])
        length, unit = wait_unit(self.switch, longest)
        for key, waits in self.wait_percentiles.items():
            rows = self._with_ends(waits, self.intervals["wait_percentiles"][key], f"wait_{key}")
            table[f"Wait {key}% ({unit})"] = [wait_with_ends(*row * length) for row in rows]
            badness = waits
        if self.within_deadline is not None and self.deadline:
            key = "within_deadline"
            rows = self._with_ends(self.within_deadline, self.intervals[key], key)
            title = f"Within {duration(self.switch, self.deadline)}"
            table[title] = [share_with_ends(*row) for row in rows]
            badness = -self.within_deadline
        if badness is None:
            return ""
        text = _worst_first(table, "The types with the longest tails", np.argsort(-badness))
        if self.verdict == "stable":
            return text
        caution = (
            "The queues have not settled, so these waits describe only this run, and may grow with "
            "a longer one. Requests that are still waiting count as late."
        )
        return f"{text}\n{paragraph(caution)}"

    def _with_ends(self, values: Floats, interval: Interval, key: str) -> Floats:
        """Return a row of value, lower end and upper end for each type, and for the worst."""
        by_type = np.column_stack([values, interval.lower, interval.upper])
        return np.vstack([by_type, self._overall[key]])

    def _fidelity_table(self) -> str:
        """List the fidelities delivered, unless all are perfect; and the key, if a pair is not."""
        if not (self.least_fidelity < 1).any():
            return ""
        overall = mean_of(self.mean_fidelity, self.throughput)
        table: dict[str, Sequence[object]] = {
            "Request": [*self.requests, f"All {len(self.requests):,} types"],
            "Mean fidelity": [*self._with_errors("mean_fidelity", 1.0), overall],
            "Least fidelity": [*self.least_fidelity, np.nanmin(self.least_fidelity)],
        }
        is_pair = ~np.isnan(self.key_rate)
        if (self.least_fidelity[is_pair] < 1).any():
            slot, per, _ = time_unit(self.switch)
            total = self.key_rate[is_pair].sum() / slot
            table[f"Secret bits {per}"] = [*self._with_errors("key_rate", 1 / slot), total]
        order = np.argsort(self.mean_fidelity, kind="stable")
        return _worst_first(table, "The types of lowest fidelity", order)

    def _expiry_table(self) -> str:
        """List the pairs that expired on each link that stores them."""
        hardware, (slot, per, _) = hardware_of(self.switch), time_unit(self.switch)
        if not hardware.keeps_pairs or is_stepwise(self.switch):
            return ""
        keeping = [j for j, storage in enumerate(hardware.storages) if storage.keeps]
        expired = np.append(self.expired[keeping], self.expired[keeping].sum())
        table: dict[str, Sequence[object]] = {
            "Link": [*(self.switch.link_names[j] for j in keeping), f"All {len(keeping):,} links"],
            "Pairs expired": [f"{pairs:,}" for pairs in expired],
            f"Pairs {per}": list(expired / float(self.slots) / slot),
        }
        order = np.argsort(-expired[:-1], kind="stable")
        return _worst_first(table, "The links that lost most pairs", order)

    def _legend(self) -> str:
        """Explain the units and the confidence intervals."""
        units = f"Rates are requests {time_unit(self.switch)[1]}"
        if np.isnan(self.intervals["throughput"].upper).all():
            return f"{units}. The run is too short to give confidence intervals."
        legend = f"{units}, ± a {percent(self.confidence)} interval."
        if self.verdict == "stable" and (self.wait_percentiles or self.deadline):
            legend += " Brackets hold such an interval too."
        unsure = np.isnan(self.intervals["mean_wait"].upper) & ~np.isnan(self.mean_wait)
        if self.verdict == "stable" and unsure.any():
            legend += " A queue or a wait with no ± was not seen to settle."
        return paragraph(legend)

    def _no_waits_note(self) -> str:
        """Say why there are no waits, if that is so."""
        if not (why := why_no_waits(self.switch)):
            return ""
        return paragraph(
            f"No waits are reported: {why}. The policy here orders its swaps in batches, so even a "
            "stable run ends with a backlog."
        )

    def _with_errors(self, key: str, factor: float) -> list[str]:
        """Write each type's mean named `key`, times `factor`, as "mean ± half-width"."""
        means = getattr(self, key)
        errors = self.intervals[key].upper - means
        return list(map(with_error, means * factor, errors * factor))

    def _with_total(self, key: str, factor: float) -> list[str]:
        """Write `_with_errors` and then the total, whose error is at most the sum of theirs."""
        total = getattr(self, key).sum()
        error = self.intervals[key].upper.sum() - total
        return [*self._with_errors(key, factor), with_error(total * factor, error * factor)]


def mean_of(means: Floats, weights: Floats) -> float:
    """Return the weighted mean of those that are known, or NaN if none is."""
    known = ~np.isnan(means) & (weights > 0)
    return float(np.average(means[known], weights=weights[known])) if known.any() else math.nan


def _worst_first(table: Mapping[str, Sequence[object]], title: str, order: Ints) -> str:
    """Lay out a short table as it is, and a long one by `order`, with its last row as the total."""
    *rows, total = zip(*table.values(), strict=True)
    if len(rows) <= LONGEST_TABLE:
        return columns(list(table), rows)
    worst = [rows[position] for position in order]
    return f"{title}:\n{columns(list(table), worst, most=_ROWS_OF_A_LONG_TABLE, total=total)}"
