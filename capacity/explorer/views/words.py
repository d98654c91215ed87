"""The results as markup, in the words of their reports."""

from capacity.analysis.design.sensitivity import Sensitivity, gain_figure
from capacity.analysis.geometry.region import Region
from capacity.analysis.margins.bottlenecks import explain
from capacity.analysis.margins.check import Check
from capacity.analysis.margins.margin import Margin
from capacity.explorer.views.markup import tag
from capacity.model.cautions import heralding_note
from capacity.support.results import Result
from capacity.support.text import printable

_KEYS_SHOWN = 5


def verdict(check: Check) -> str:
    """Say whether the load is feasible."""
    why = explain(check.bottleneck, check.rates) if check.bottleneck else ""
    answer, advice = _opening(check, why)
    headline, stop, remark = answer.partition(". ")
    kind = {True: "yes", False: "no", None: "undecided"}[check.feasible]
    if check.status in ("inside", "outside"):
        remark = ""  # It can only point to the margin, which is just below.
    heralding = heralding_note(check.switch, check.rates)
    notes = tag("span", " ".join(f"{remark} {advice} {heralding}".split()), "note")
    return f'<p class="verdict {kind}">{tag("strong", headline + stop.strip())} {notes}</p>'


def margin(result: Margin) -> str:
    """Give the margin and its proof."""
    why = explain(result.bottleneck, result.direction)
    return tag("p", " ".join(_opening(result, why)), "margin note")


def bottleneck(result: Margin) -> str:
    """Name the bottleneck, which is certain only once the bounds have met."""
    why = explain(result.bottleneck, result.direction)
    doubt = "" if result.converged else " This is the tightest limit found so far."
    return tag("p", why + doubt, "bottleneck")


def caption(region: Region) -> str:
    """Describe a slice, and say if it is only the part that is proved."""
    return tag("p", _opening(region, "")[0], "note")


def improvements(result: Sensitivity) -> str:
    """Say what is best to improve, and list the keys that gain most."""
    rows = [
        tag("td", each.key) + tag("td", each.step) + tag("td", gain_figure(each.gain), "figure")
        for each in result.improvements[:_KEYS_SHOWN]
        if each.gain > 0
    ]
    headline = tag("p", _opening(result, explain(result.bottleneck, result.direction))[0])
    if not rows:
        return headline
    title = "gain in margin" if result.converged else "estimated gain"
    rows.insert(0, tag("th", "key") + tag("th", "change") + tag("th", title, "figure"))
    return f"{headline}<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"


def _opening(result: Result, why: str) -> tuple[str, str]:
    """Return what a report says above its tables, before and after it explains its bottleneck."""
    opening = str(result).partition("\n\n")[0]
    before, _, after = opening.partition(printable(why)) if why else (opening, "", "")
    return " ".join(before.split()), " ".join(after.split())
