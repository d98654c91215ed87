"""Each check holds the answers about a small network against the brute force."""

import json
from collections import Counter
from copy import deepcopy
from dataclasses import replace

import numpy as np

import capacity
from benchmarks.soak.checks import AGREE, at_most, overlap
from benchmarks.soak.internals import as_if
from benchmarks.soak.networks import neighbour
from benchmarks.soak.pairwise import Document
from benchmarks.soak.truths import SmallCase, certificate_of, verified
from capacity import InputError, LimitError, Switch
from tests.helpers.brute_force.networks import NetworkModel

_NEIGHBOURS = 4


def loaded_network(document: Document) -> tuple[Switch, NetworkModel] | None:
    """Read a file both ways, or return None if its cutoffs let every route fall below its floor."""
    model = NetworkModel(document)
    try:
        network = capacity.loads(json.dumps(document))
        network.why_unservable(0)  # Routes are found when they are first needed.
    except InputError as error:
        if "cannot be met" in str(error) and [] in model.routes:
            return None
        raise
    return network, model


class NetworkCase(SmallCase):
    """A small network, a direction in which every request with a route counts, and the truth."""

    def __init__(self, document: Document, switch: Switch, model: NetworkModel, seed: int):
        self.document, self.switch, self.model = document, switch, model
        self.rng = np.random.default_rng([9, seed])
        alone = list(map(model.support, np.eye(len(model.users))))
        self.direction = alone * self.rng.uniform(0.5, 1, len(alone))
        self.truth = model.margin(self.direction) if any(alone) else 0.0
        self.certificates, self.tally = [], Counter[str]()

    def with_rates(self) -> Switch:
        """Return the network with only the requests that can be served, at the case's direction."""
        rated = zip(self.switch.requests, self.direction.tolist(), strict=True)
        return replace(self.switch, requests=[replace(r, rate=rate) for r, rate in rated if rate])


def network_methods(case: NetworkCase) -> None:
    """Every method's bounds hold the true margin, meet if it is exact, and are certified."""
    ways = [("enumerate", "small"), ("generate", "small")]
    if not case.model.stepwise:
        ways += [("window", "small"), ("generate", "medium"), ("generate", "large")]
    for method, size in ways:
        what, exact = f"{method}, as if {size}", method != "window" and size != "large"
        with as_if(size):
            try:
                found = case.margin(case.switch, method, exact)
            except (InputError, LimitError) as error:
                if method == "window" and "keep pairs between slots" in str(error):
                    continue
                raise
            overlap((case.truth, case.truth), found, what)
            if exact:
                at_most(found.upper, found.lower, f"the gap of {what}")
            case.certificates.append(certificate_of(found))
            verdict = verified(case.certificates[-1])
        assert verdict.valid, f"{what}: {verdict.reason}"
        case.tally[what] += 1


def other_questions(case: NetworkCase) -> None:
    """A margin from a start, and the greatest throughput."""
    start = case.direction * case.truth * case.rng.uniform(0, 0.9, len(case.direction))
    truth = case.model.margin(case.direction, start)
    found = capacity.margin(case.switch, case.direction, start=start)
    overlap((truth, truth), found, "from a start")
    at_most(found.upper, found.lower, "the gap from a start")
    verdict = verified(certificate_of(found))
    assert verdict.valid, f"from a start: {verdict.reason}"

    weights = np.divide(1, case.direction, out=0 * case.direction, where=case.direction > 0)
    served, most = capacity.allocate(case.switch, "throughput", weights=weights), case.model.support
    at_most(weights @ served.rates, most(weights), "throughput")
    at_most(most(weights), weights @ served.rates, "throughput")


def plans(case: NetworkCase) -> None:
    """The routes carry the rates within the links' supplies, and the caveats are true."""
    found, names = case.margin(case.switch), case.switch.request_names
    reported, carried = found.to_dict(), np.zeros(len(names))
    for route in reported["routes"]:
        carried[names.index(route["request"])] += route["rate"]
    assert np.allclose(carried, found.boundary, rtol=AGREE, atol=0), "the routes' rates"
    at_most(max(reported["utilisation"].values()), 1, "a link's utilisation")
    if reported["ceiling"] is not None:
        at_most(case.truth, reported["ceiling"], "the ceiling")
    if reported["all_routes"]:
        requests = [{"users": users} for users in case.model.users]
        free = NetworkModel(case.document | {"requests": requests, "max_routes": 1000})
        at_most(free.margin(case.direction), case.truth, "the margin with every route")
        case.tally["all routes"] += 1


def outages(case: NetworkCase) -> None:
    """The margin with each link out of service."""
    for failure in capacity.failures(case.switch, case.direction).failures:
        if failure.kind == "link":
            document = deepcopy(case.document)
            keys = document["links"][failure.name]
            kept = {key: keys[key] for key in ("between", "cutoff", "fidelity") if key in keys}
            document["links"][failure.name] = kept | {"p": 0}
            truth = NetworkModel(document).margin(case.direction)
            at_most(failure.scale, truth + 1e-12 * case.truth, f"without {failure.name}")
            at_most(truth - 1e-12 * case.truth, failure.upper, f"without {failure.name}")


def network_forgeries(case: NetworkCase) -> None:
    """Whatever `verify` accepts must be true, on this network or on one that is nearly the same."""
    for certificate in case.certificates:
        for key, factor in (("lower", 1 + 10 * AGREE), ("upper", 1 - 10 * AGREE)):
            false = certificate | {key: case.truth * factor}
            assert not verified(false).valid, f"a false {key} bound is accepted"
    for _ in range(_NEIGHBOURS):
        document = neighbour(case.document, case.rng)
        if (both := loaded_network(document)) is None:
            continue
        truth = both[1].margin(case.direction)
        for certificate in case.certificates:
            moved = certificate | {"switch": document}
            # Each half is tried alone too, beside a claim for the other that is surely true.
            idle = {"lower": 0, "schedule": [], "service": [0] * len(case.direction)}
            if "routes" in moved:
                idle["routes"] = [[request, links, 0] for request, links, _ in moved["routes"]]
            for claim in (moved | idle, moved | {"upper": 1e60}):
                try:
                    accepted = verified(claim).valid
                except InputError:  # An entry's size may not fit this network.
                    accepted = False
                case.tally[f"evidence moved and {'accepted' if accepted else 'rejected'}"] += 1
                if accepted:
                    at_most(claim["lower"], truth, "a moved schedule")
                    at_most(truth, claim["upper"], "a moved cut")


NETWORK_CHECKS = (network_methods, other_questions, plans, outages, network_forgeries)
