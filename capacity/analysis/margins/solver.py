"""Many checks and margins of one switch, sharing their work."""

from capacity.analysis.margins.check import EPSILON, check_by
from capacity.analysis.margins.check_result import Check
from capacity.analysis.margins.margin import GAP, margin_by
from capacity.analysis.margins.margin_result import Margin
from capacity.lp.methods import MethodName, Methods
from capacity.model import Rates, Switch


class Solver:
    """Answers many questions about one switch, each starting from what the earlier ones found.

    `method` is "generate" (column generation), "enumerate" (the LP over every b[a,π]), "window"
    (bounds at any size) or "auto". A solver serves one thread at a time.
    """

    def __init__(self, switch: Switch, *, method: MethodName = "auto") -> None:
        self.switch = switch
        self._methods = Methods(switch, method)

    def check(
        self,
        rates: Rates | None = None,
        *,
        epsilon: float = EPSILON,
        quick: bool = False,
        time_limit: float | None = None,
    ) -> Check:
        """Decide whether `rates` are feasible. See `capacity.check`."""
        return check_by(self._methods, rates, epsilon, quick, time_limit)

    def margin(
        self,
        direction: Rates | None = None,
        *,
        start: Rates | None = None,
        gap: float = GAP,
        time_limit: float | None = None,
    ) -> Margin:
        """Find how far the rates can move along `direction`. See `capacity.margin`."""
        return margin_by(self._methods, direction, start, gap, time_limit)
