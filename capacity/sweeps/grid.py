"""The points of a sweep: every combination of the values given for each key."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice, permutations, product

from capacity.model import Switch, durations, units, values
from capacity.model.heralding import word_of
from capacity.model.link import BUDGET_KEYS, DURATION_KEYS, checked_buffer, checked_rounds
from capacity.model.network.network import SWAPPINGS
from capacity.model.purification import PROTOCOLS, STAGES
from capacity.model.settings import WHOLE_KEYS, Key, apply, find_key, require_not_for_drawing
from capacity.support.errors import InputError, LimitError, choose, located
from capacity.support.text import count, printable, quote

MAX_POINTS = 250_000

_WORDS = {"protocol": PROTOCOLS, "stage": STAGES, "swapping": SWAPPINGS}

Value = float | str
Point = tuple[Value, ...]

# For each key, its values: a list, or text such as "0.5:1:11", "1e-4:1:5:log" or "1,2,4".
Vary = Mapping[str, str | float | Iterable[float | str]]

# Keys that are options of the question, and not of the switch, each with the words that it takes.
Options = Mapping[str, Sequence[str]]


@dataclass(frozen=True)
class Axis:
    """A key and its values, which are bare numbers of `unit` if it has one."""

    key: Key
    unit: str | None
    values: tuple[Value, ...]
    is_option: bool = False

    @property
    def name(self) -> str:
        """The name of its column."""
        return printable(self.key.text)

    def setting(self, value: Value) -> Value:
        """Return one of its values as `--set` takes it. A word has no unit."""
        return f"{value} {self.unit}" if self.unit and not isinstance(value, str) else value


@dataclass(frozen=True)
class Grid:
    """Iterates over its points, with the last axis changing fastest."""

    axes: tuple[Axis, ...]

    def __len__(self) -> int:
        return math.prod(len(axis.values) for axis in self.axes)

    def __iter__(self) -> Iterator[Point]:
        return product(*(axis.values for axis in self.axes))

    def settings(self, point: Point) -> list[tuple[str, Value]]:
        """Return what to set at `point`, so that no key undoes another.

        A key for everyone comes before a key for one, and `load` multiplies whatever rates result.
        """
        pairs = sorted(zip(self.axes, point, strict=True), key=lambda pair: _turn(pair[0].key))
        return [(axis.key.text, axis.setting(value)) for axis, value in pairs if not axis.is_option]

    def options(self, point: Point) -> dict[str, Value]:
        """Return the options of the question at `point`."""
        pairs = zip(self.axes, point, strict=True)
        return {axis.name: value for axis, value in pairs if axis.is_option}

    def require_usable(self, switch: Switch, accept: Callable[..., object]) -> None:
        """Raise unless one of a dozen points, spread over the grid, gives a switch to `accept`.

        One bad point is that point's failure. When all are bad, it is the input that is wrong.
        """
        errors = []
        wanted = {round(step * (len(self) - 1) / 11) for step in range(12)}
        sample = (point for index, point in enumerate(self) if index in wanted)
        for point in sample:
            try:
                accept(apply(switch, self.settings(point)), **self.options(point))
            except InputError as error:
                errors.append(error)
            else:
                return
        raise errors[0]


def grid_of(switch: Switch, vary: Vary, options: Options | None = None) -> Grid:
    """Read a user's keys and values."""
    if not isinstance(vary, Mapping) or not vary:
        raise InputError(
            f'vary must map keys to values, as {{"p": "0.5:1:11"}} does, not {quote(vary)}.'
        )
    axes, size = [], 1
    for text, given in vary.items():
        with located(f"vary {quote(text)}"):
            name = str(text).strip().casefold()
            if options and name in options:
                axes.append(_option_axis(name, options[name], given))
            else:
                axes.append(_axis(find_key(switch, text), given))
        size *= len(axes[-1].values)
        _require_size(size)
    _require_independent([axis.key for axis in axes])
    return Grid(tuple(axes))


def place_in_order(point: Point) -> tuple[tuple[bool, Value], ...]:
    """Return a key that sorts points, with words such as "unlimited" after all numbers."""
    return tuple((isinstance(value, str), value) for value in point)


def _axis(key: Key, given: object) -> Axis:
    require_not_for_drawing(key)
    if key.field == "pairs":
        raise InputError("pairs is a list, so it cannot be varied. Vary p or channels.")
    is_range = isinstance(given, str) and ":" in given
    entries = str(given).split(":") if is_range else _entries(given)
    dimension = _dimension(key, entries)
    read = partial(_value, key.field, dimension)
    found = _range(key, entries, read) if is_range else list(map(read, entries))
    return Axis(key, dimension.unit if dimension else None, _distinct(found))


def _option_axis(name: str, words: Sequence[str], given: object) -> Axis:
    found = [choose(entry, words, name) for entry in _entries(given)]
    return Axis(Key(name, name), None, _distinct(found), is_option=True)


def _distinct(found: Sequence[Value]) -> tuple[Value, ...]:
    if not found:
        raise InputError("there are no values.")
    if len(set(found)) < len(found):
        repeated, _ = Counter(found).most_common(1)[0]
        raise InputError(f"the value {quote(repeated)} comes twice.")
    return tuple(found)


def _dimension(key: Key, entries: Sequence[object]) -> units.Dimension | None:
    """A rate or a duration can be written in two ways, and its first values say which."""
    if key.field == "rate" and any(map(units.has_unit, entries[:2])):
        return units.FREQUENCY
    if key.field in DURATION_KEYS and entries:
        times = [entry for entry in entries if not (key.field == "period" and word_of(entry))]
        return durations.dimension_of(times[0]) if times else None
    return key.dimension


def _entries(given: object) -> Sequence[object]:
    if isinstance(given, str):
        given = given.strip(" []").split(",", MAX_POINTS)
    elif isinstance(given, range | Iterator):  # It may be endless.
        given = list(islice(given, MAX_POINTS + 1))
    if not isinstance(given, Iterable):
        return [given]
    entries = values.sequence(given, "the values", "[0.5, 0.75, 1]")
    _require_size(len(entries))
    return entries


def _value(field: str, dimension: units.Dimension | None, entry: object) -> Value:
    if field in _WORDS:
        return choose(entry, _WORDS[field], field)
    if field == "period" and (word := word_of(entry)):
        return word
    if field == "rounds":
        return checked_rounds(entry)
    if field == "buffer":
        return checked_buffer(entry)
    if field in WHOLE_KEYS:
        return values.whole(entry, field)
    if dimension:
        return _rounded(dimension.read(entry, field))
    return _rounded(values.non_negative(entry, field))


def _range(key: Key, parts: Sequence[object], read: Callable[[object], Value]) -> list[Value]:
    if len(parts) not in (3, 4):
        raise InputError("a range is FIRST:LAST:COUNT, as 0.5:1:11, with :log added for log steps.")
    if key.field in _WORDS:
        raise InputError(f"{key.field} takes a list, such as {','.join(_WORDS[key.field])}.")
    first, last = map(read, parts[:2])
    if isinstance(first, str) or isinstance(last, str):
        raise InputError(f"a range runs between numbers. Give a list, such as {first},{last}.")
    first, last = float(first), float(last)
    fewest = 1 if first == last else 2
    size = values.whole(parts[2], "the COUNT of FIRST:LAST:COUNT", least=fewest)
    _require_size(size)
    spacing = choose(parts[3], ("linear", "log"), "spacing") if len(parts) == 4 else "linear"
    logarithmic = spacing == "log"
    spread = _spread(first, last, size, logarithmic)
    if key.field not in WHOLE_KEYS:
        return list(spread)
    if logarithmic:
        return list(dict.fromkeys(map(round, spread)))
    if uneven := [value for value in spread if not value.is_integer()]:
        raise InputError(
            f"{key.field} is a whole number, and this range holds {uneven[0]:g}. "
            f"A COUNT of {abs(last - first) + 1:.0f} gives steps of one."
        )
    return list(map(int, spread))


def _spread(first: float, last: float, size: int, logarithmic: bool) -> list[float]:
    """Return `size` values in even steps, or even ratios, with the ends exactly as given."""
    shares = [step / (size - 1) for step in range(1, size - 1)]
    if logarithmic:
        if not first or not last:
            raise InputError("log steps cannot start or end at 0.")
        between = [first ** (1 - share) * last**share for share in shares]
    else:
        between = [first * (1 - share) + last * share for share in shares]
    return [first, *map(_rounded, between), last][:size]


def _rounded(value: float) -> float:
    """Keep 12 digits, so that 0.6 is the same point in every grid that passes through it."""
    return float(f"{value:.12g}")


def _turn(key: Key) -> tuple[bool, bool, str]:
    return key.field == "load", key.position is not None, key.text


def _require_size(points: int) -> None:
    if points > MAX_POINTS:
        raise LimitError(
            f"the grid has at least {count(points, 'point')}; the limit is {MAX_POINTS:,}."
        )


def _require_independent(keys: Sequence[Key]) -> None:
    for key, times in Counter(keys).items():
        if times > 1:
            raise InputError(f"{quote(key.text)} is varied twice.")
    for one, other in permutations(keys, 2):
        if (one.field, other.field) == ("period", "attempts") and one.position == other.position:
            raise InputError(
                f"{quote(one.text)} and {quote(other.text)} cannot both vary: "
                "each sets the tries in a slot."
            )
    chances = [key for key in keys if key.field in ("p", *BUDGET_KEYS)]
    for one, other in permutations(chances, 2):
        if one.field == "p" and one.position == other.position:
            raise InputError(
                f"{quote(one.text)} and {quote(other.text)} cannot both vary: "
                "a link has either p or a link budget."
            )
