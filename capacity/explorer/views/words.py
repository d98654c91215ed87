"""The results as markup, in the words of their reports."""

from capacity.analysis.design.sensitivity import Sensitivity, gain_figure
from capacity.analysis.geometry.region import Region
from capacity.analysis.margins.bottlenecks import explain
from capacity.analysis.margins.check import Check
from capacity.analysis.margins.margin import Margin
from capacity.analysis.margins.plan import RouteRate, ceiling_note
from capacity.explorer.views.markup import tag
from capacity.model import Switch
from capacity.model.cautions import is_stepwise, notes_on
from capacity.support.text import count, figure, listing, printable

_KEYS_SHOWN = 5
_ROUTES_SHOWN = 6


def verdict(check: Check) -> str:
    """Say whether the load is feasible."""
    why = explain(check.bottleneck, check.rates) if check.bottleneck else ""
    answer, advice = _around(check._opening(), why)
    headline, stop, remark = answer.partition(". ")
    kind = {True: "yes", False: "no", None: "undecided"}[check.feasible]
    if check.status in ("inside", "outside"):
        remark = ""  # It can only point to the margin, which is just below.
    caveats = notes_on(check.switch, check.rates)
    notes = tag("span", " ".join(f"{remark} {advice} {caveats}".split()), "note")
    return f'<p class="verdict {kind}">{tag("strong", headline + stop.strip())} {notes}</p>'


def margin(result: Margin) -> str:
    """Give the margin and its proof."""
    why = explain(result.bottleneck, result.direction)
    return tag("p", " ".join(_around(result._opening(), why)), "margin note")


def bottleneck(result: Margin) -> str:
    """Name the bottleneck, which is certain only once the bounds have met."""
    why = explain(result.bottleneck, result.direction)
    doubt = "" if result.converged else " This is the tightest limit found so far."
    return tag("p", why + doubt, "bottleneck")


def ceiling(most: float | None) -> str:
    """Say what perfect memories would give a network, if it does not have them."""
    return tag("p", " ".join(ceiling_note(most).split()), "ceiling note")


def routes(check: Check, request: int) -> str:
    """List the busiest routes of the type at the position `request`, or -1 for none."""
    if request < 0:
        return tag("p", "Choose a request type to see its routes.", "note")
    network = check.switch
    name, seconds = network.request_names[request], network.slot_seconds or 1.0
    if why := network.why_unservable(request):
        return tag("p", f"{name} can never be served: {why}.")
    taken = [route for route in check.routes if route.request == name]
    if not taken:
        return tag("p", f"No route carries {name} {check._plan.where}.")
    entries = [(_route(network, route), route.rate) for route in taken[:_ROUTES_SHOWN]]
    if rest := taken[_ROUTES_SHOWN:]:
        entries.append((tag("span", count(len(rest), "other way")), sum(r.rate for r in rest)))
    rows = [
        tag("th", f"{name}, {check._plan.where}")
        + tag("th", "Hz" if network.slot else "a slot", "figure"),
        *(
            f"<td>{way}</td>" + tag("td", figure(rate / seconds, 3), "figure")
            for way, rate in entries
        ),
    ]
    return _table(rows, "routes")


def _route(network: Switch, route: RouteRate) -> str:
    """Write a route's nodes, any links that they leave in doubt, and the order of its swaps."""
    ends = [frozenset(link.between or ()) for link in network.links]
    text = " > ".join(route.nodes)
    named = [link for link in route.links if ends.count(ends[network.link_index(link)]) > 1]
    if len(network.requests[network.request_index(route.request)].users) > 2:
        text, named = f"fused at {route.nodes[0]}", list(route.links)
    if named:
        text += f", by {listing(list(dict.fromkeys(named)), most=len(named))}"
    ordered = is_stepwise(network) and len(route.order) > 1
    order = f"swaps in the order {', '.join(route.order)}" if ordered else ""
    return tag("div", text) + tag("div", order, "note")


def _table(rows: list[str], kind: str) -> str:
    return f'<table class="{kind}">{"".join(f"<tr>{row}</tr>" for row in rows)}</table>'


def caption(region: Region) -> str:
    """Describe a slice, and say if it is only the part that is proved."""
    return tag("p", _around(str(region), "")[0], "note")


def improvements(result: Sensitivity) -> str:
    """Say what is best to improve, and list the keys that gain most."""
    rows = [
        tag("td", each.key)
        + tag("td", each.step, "step")
        + tag("td", gain_figure(each.gain), "figure")
        for each in result.improvements[:_KEYS_SHOWN]
        if each.gain > 0
    ]
    headline = tag("p", _around(str(result), explain(result.bottleneck, result.direction))[0])
    if not rows:
        return headline
    title = "gain" if result.converged else "estimate"
    rows.insert(0, tag("th", "key") + tag("th", "change") + tag("th", title, "figure"))
    return headline + _table(rows, "improvements")


def _around(report: str, why: str) -> tuple[str, str]:
    """Return what a report says above its tables, before and after it explains its bottleneck."""
    opening = report.partition("\n\n")[0]
    before, _, after = opening.partition(printable(why)) if why else (opening, "", "")
    return " ".join(before.split()), " ".join(after.split())
