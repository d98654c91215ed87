"""Finding a link or a request by the name that a user typed."""

from collections.abc import Sequence

from capacity.model.values import tidy
from capacity.support.errors import InputError, suggestion
from capacity.support.text import quote


class NameIndex:
    """Positions by name. Letter case is overlooked wherever that leaves one candidate."""

    def __init__(self, names: Sequence[str], kind: str) -> None:
        self._kind = kind
        self._exact: dict[str, int] = {}
        self._folded: dict[str, int | None] = {}
        for position, name in enumerate(names):
            if self._exact.setdefault(name, position) != position:
                raise InputError(f"two {kind}s are named {quote(name)}. Names must differ.")
            folded = name.casefold()
            self._folded[folded] = None if folded in self._folded else position

    def find(self, name: object) -> int | None:
        """Return the position of `name`, or None."""
        if isinstance(name, str) and name in self._exact:
            return self._exact[name]
        text = tidy(str(name))
        return self._exact.get(text, self._folded.get(text.casefold()))

    def __getitem__(self, name: object) -> int:
        if (position := self.find(name)) is None:
            hint = suggestion(str(name), self._exact)
            raise InputError(f"{quote(name)} is not a {self._kind}. {hint}")
        return position
