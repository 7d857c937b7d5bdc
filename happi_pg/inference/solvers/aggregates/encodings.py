"""Encodes the inputs of an aggregate as the integers of a tally, and decodes its outcomes.

For example, a sum of 1.5 and 0.25 is encoded as a sum of 150 and 25, in hundredths. docs/counting.md says which results
are exact.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from fractions import Fraction
from functools import cached_property, lru_cache
from typing import NamedTuple, Protocol

from happi_pg.errors import InvalidValue, excerpt
from happi_pg.inference.provenance.tally import ROUNDED_SUMS, Values
from happi_pg.inference.solvers.aggregates import float_sums

# Up to this many outcomes, a floating-point sum is followed through each of its roundings.
FEW_OUTCOMES = 4096
# Equal addends give only one outcome for each row, but the kernel needs time quadratic in their number.
_MOST_EQUAL_ADDENDS = 20_000
_MOST_DIGITS = 290
# PostgreSQL gives a quotient of numerics at least this many digits, and at least the decimals of its dividend.
_DIGITS_OF_QUOTIENT = 16
# Any decimal with this many digits is what the nearest real shows.
_DIGITS_OF_REAL = 6
_BITS = {"real": 24, "double precision": 53}
# By happi._number_rank. SPARQL's integers and decimals are exact.
_TYPE_OF_RANK = {"3": "real", "4": "double precision"}
_OPERATION_OF_BITS = {bits: name for name, bits in ROUNDED_SUMS.items()}


class Aggregate(NamedTuple):
    """One aggregate call, as planning/group_by.py describes it.

    Text that version 0.2.0 compiled has only the fields up to `bits`.
    """

    # count, sum, min or max.
    kind: str
    # Places among a row's inputs: of its value, unless it counts all rows, and of what DISTINCT goes by.
    value: int | None
    distinct: int | None
    # The number that the query compares it with, if it does nothing else with it.
    limit: str | None
    # For a sum that is rounded to a float before that: the bits of the float's significand.
    bits: int | None
    # Of what a sum adds: numeric, real or double precision. Without it, the sum is that of the decimals shown.
    addend_type: str | None = None
    # Places among the inputs: of a row's rank by the sum's ORDER BY, and of the rank of its type in SPARQL.
    order: int | None = None
    type_rank: int | None = None


class Rows(Protocol):
    """A group's derivations."""

    def texts(self, place: int | None) -> list[str | None]:
        """Returns the input at this position for each derivation."""

    def row_names(self, distinct: int | None) -> Sequence[Hashable]:
        """Returns a name for each derivation. Derivations with the same name count as one row."""

    @property
    def has_few_worlds(self) -> bool: ...


class Column(NamedTuple):
    """One column of a tally, with a value for each derivation."""

    operation: str
    values: list[int | None]
    distinct: int | None = None
    ends: tuple[int, int] | None = None


@dataclass(frozen=True)
class Encoding:
    total: Column
    # The total counts in units of 1 / denominator, unless it is the number of a multiset.
    denominator: int
    text_of: Callable[[int], str]
    # What a whole number cannot say: infinity, -infinity, scale and negative zero.
    details: Mapping[str, Column] = field(default_factory=dict)
    has_multisets: bool = False
    # Whether PostgreSQL, or SPARQL's specification, could round it otherwise in every order of the rows.
    is_approximate: bool = False

    @cached_property
    def columns(self) -> list[Column]:
        return [self.total, *self.details.values()]

    def shown(self, outcome: Values, start: int) -> str | None:
        """Decodes the aggregate's value as text. Its own columns are those of the outcome from `start` on."""
        total = outcome[start]
        if total is None:
            return None
        if self.details and (
            text := self._in_detail(total, dict(zip(self.details, outcome[start + 1 :], strict=False)))
        ):
            return text
        if self.total.ends and total in self.total.ends:
            # Far enough from the number to differ from it as a float too.
            return "-1" if total == self.total.ends[0] else str(2 * math.ceil(Fraction(total, self.denominator)))
        return self.text_of(total)

    def _in_detail(self, total: int, details: Mapping[str, int | None]) -> str | None:
        if details.get("infinity"):
            return "NaN" if details.get("-infinity") else "Infinity"
        if details.get("-infinity"):
            return "-Infinity"
        if details.get("negative zero"):
            return "-0"
        if (scale := details.get("scale")) is not None:
            return f"{total * 10**scale // self.denominator}e-{scale}"
        return None


def encode(aggregate: Aggregate, rows: Rows) -> Encoding:
    texts = rows.texts(aggregate.value)
    if aggregate.kind == "count":
        ones = [None if text is None else 1 for text in texts]
        return Encoding(Column("add", ones, aggregate.distinct, ends_of(aggregate, 1)), 1, str)
    parsed = {text: Decimal(text) for text in set(texts) if text is not None}
    numbers = [None if text is None else parsed[text] for text in texts]
    if not aggregate.addend_type and aggregate.type_rank is None:
        _check_range(parsed.values())
        return _of_decimals(aggregate, numbers)
    finite = [number if number is None or number.is_finite() else Decimal(0) for number in numbers]
    types = [aggregate.addend_type] * len(texts)
    if aggregate.type_rank is not None:
        types = [_TYPE_OF_RANK.get(rank or "") for rank in rows.texts(aggregate.type_rank)]
    _check_range({number for number, name in zip(finite, types, strict=True) if number and name not in _BITS})
    if any(name in _BITS for name in types) and parsed:
        encoding = _FloatSum(aggregate, rows, finite, types).encoding()
    else:
        encoding = _of_decimals(aggregate, finite)
    return replace(encoding, details={**_infinities(numbers), **_spelling(aggregate, rows, numbers)})


def _check_range(numbers: Iterable[Decimal]) -> None:
    for number in numbers:
        if not number.is_finite() or number.adjusted() > _MOST_DIGITS or _scale(number) > 2 * _MOST_DIGITS:
            raise InvalidValue(
                f"an aggregate over uncertain rows cannot take {excerpt(number)}",
                hint=f"It takes finite numbers under 1e{_MOST_DIGITS}, with at most {2 * _MOST_DIGITS} decimals.",
            )


def _scale(number: Decimal) -> int:
    return max(0, -int(number.as_tuple().exponent)) if number.is_finite() else 0


def _of_decimals(aggregate: Aggregate, numbers: Sequence[Decimal | None]) -> Encoding:
    """Encodes decimals exactly, in units of their last decimal place."""
    places = max((_scale(number) for number in numbers if number is not None), default=0)
    denominator = 10**places
    ratios = {number: number.as_integer_ratio() for number in set(numbers) if number is not None}
    whole = {number: top * denominator // bottom for number, (top, bottom) in ratios.items()}
    values = [None if number is None else whole[number] for number in numbers]
    operation = "add" if aggregate.kind == "sum" else aggregate.kind
    total = Column(operation, values, aggregate.distinct, ends_of(aggregate, denominator))
    return Encoding(total, denominator, lambda value: f"{value}e-{places}")


@lru_cache(maxsize=64)
def ends_of(aggregate: Aggregate, denominator: int) -> tuple[int, int] | None:
    """Returns the nearest totals below and above the constant that the aggregate is compared with, allowing for the
    rounding of both to floats.
    """
    if aggregate.limit is None:
        return None
    limit = Fraction(aggregate.limit) * denominator
    error = limit / 2 ** (aggregate.bits - 1) if aggregate.bits else 0
    if 2 * error >= 1:
        return None
    return math.ceil(limit - error) - 1, math.floor(limit + error) + 1


def _flags(operation: str, numbers: Sequence[Decimal | None], has_flag: Callable[[Decimal], bool]) -> Column:
    return Column(operation, [None if number is None else int(has_flag(number)) for number in numbers])


def _infinities(numbers: Sequence[Decimal | None]) -> dict[str, Column]:
    """NaN counts as both infinities, whose sum it is."""
    if all(number is None or number.is_finite() for number in numbers):
        return {}
    return {
        "infinity": _flags("max", numbers, lambda number: number.is_nan() or number == math.inf),
        "-infinity": _flags("max", numbers, lambda number: number.is_nan() or number == -math.inf),
    }


def _spelling(aggregate: Aggregate, rows: Rows, numbers: Sequence[Decimal | None]) -> dict[str, Column]:
    """Returns the columns that tell equal sums apart in print, such as 1.0 from 1.00, or 0 from -0.

    The kernel cannot convolve such columns, so a large group goes without them unless they change its average.
    """

    def is_negative_zero(number: Decimal) -> bool:
        return number.is_zero() and number.is_signed()

    def is_small() -> bool:
        return _has_few_multisets(aggregate, rows, [None if number is None else str(number) for number in numbers])

    given = [number for number in numbers if number is not None]
    if aggregate.limit is not None:
        return {}
    if aggregate.addend_type in _BITS and any(map(is_negative_zero, given)) and is_small():
        return {"negative zero": _flags("min", numbers, is_negative_zero)}
    if aggregate.addend_type == "numeric" and len(scales := set(map(_scale, given))) > 1:
        changes_average = max(scales) + max(number.adjusted() for number in given) > _DIGITS_OF_QUOTIENT
        if changes_average or is_small():
            return {"scale": Column("max", [None if number is None else _scale(number) for number in numbers])}
    return {}


def is_product_within(factors: Iterable[int], most: int) -> bool:
    product = 1
    for factor in factors:
        product *= factor
        if product > most:
            return False
    return True


def _has_few_multisets(aggregate: Aggregate, rows: Rows, addends: Sequence[Hashable]) -> bool:
    by_row = dict(zip(rows.row_names(aggregate.distinct), addends, strict=True))
    counts = Counter(addend for addend in by_row.values() if addend is not None)
    most = max(FEW_OUTCOMES, min(counts.total(), _MOST_EQUAL_ADDENDS) + 1)
    return is_product_within((count + 1 for count in counts.values()), most) or rows.has_few_worlds


class _Addend(NamedTuple):
    """An addend of a floating-point sum.

    Addends are added in sorted order, so SPARQL's exact numbers come first and its doubles last.
    """

    rank: int
    # Of the sum once it is added. 0 stands for an exact sum.
    bits: int
    value: Fraction


def _add(total: Fraction, addend: _Addend) -> Fraction:
    if not addend.bits:
        return total + addend.value
    return float_sums.nearest_float(float_sums.nearest_float(total, addend.bits) + addend.value, addend.bits)


def _in_full(number: Fraction) -> str:
    """Writes a binary fraction with all its decimal digits. SQL then rounds it, or refuses it as out of range."""
    places = number.denominator.bit_length() - 1
    return f"{number.numerator * 10**places // number.denominator}e-{places}"


def _exact_value(number: Decimal, type_name: str | None) -> Fraction:
    if type_name == "real":
        return float_sums.nearest_float(Fraction(number), _BITS["real"])
    return Fraction(float(number) if type_name == "double precision" else number)


def _as_shown(number: Decimal, type_name: str | None) -> Decimal:
    """Returns the shortest decimal for a real, which arrives with the digits of its double: 0.10000000149011612 gives
    0.1.
    """
    if type_name != "real":
        return number
    real = _exact_value(number, "real")
    shorter = (Decimal(f"{float(real):.{digits}g}") for digits in range(_DIGITS_OF_REAL, 10))
    return next(each for each in shorter if _exact_value(each, "real") == real)


class _FloatSum:
    """A sum in which at least one addend is a float."""

    def __init__(
        self, aggregate: Aggregate, rows: Rows, numbers: Sequence[Decimal | None], types: Sequence[str | None]
    ) -> None:
        self.aggregate, self.rows = aggregate, rows
        self._typed = list(zip(numbers, types, strict=True))
        self._exact = {
            pair: _exact_value(number, pair[1]) for pair in set(self._typed) if (number := pair[0]) is not None
        }
        self._denominator = math.lcm(*(value.denominator for value in self._exact.values()))
        whole = {pair: int(value * self._denominator) for pair, value in self._exact.items()}
        self._whole = [whole.get(pair) for pair in self._typed]
        self._precisions = {self._bits(name) for _, name in self._exact}

    def _bits(self, type_name: str | None) -> int:
        """Returns the bits of the significand in which an addend is added.

        PostgreSQL adds the reals of an average as doubles.
        """
        return (self.aggregate.bits or 0) if self.aggregate.addend_type else _BITS.get(type_name or "", 0)

    def encoding(self) -> Encoding:
        if self._never_rounds():
            shown = self._shown()
            if all(shown[pair] == value for pair, value in self._exact.items()):
                return self._in_decimals()
            # Short decimals have far fewer totals than their floats.
            are_short = all(len(each.as_tuple().digits) <= _DIGITS_OF_REAL for each in shown.values())
            if not are_short or self._has_few_multisets() or self._has_few_totals():
                return self._in_binary("add", is_faithful=True)
            return replace(self._in_decimals(), is_approximate=True)
        if self._has_few_multisets():
            if len(self._precisions) > 1 or self.aggregate.order is not None:
                return self._as_multisets()
            operation = _OPERATION_OF_BITS[max(self._precisions)]
            return replace(self._in_binary(operation, is_faithful=True), has_multisets=True)
        encoding = self._in_binary("add", is_faithful=False) if self._has_few_totals() else self._in_decimals()
        return replace(encoding, is_approximate=True)

    def _never_rounds(self) -> bool:
        """Whether every partial sum is a float."""
        values = [value for value in self._whole if value]
        largest = max(sum(value for value in values if value > 0), -sum(value for value in values if value < 0))
        last_bit = min((value & -value for value in values), default=1)
        bits = min(self._precisions - {0})
        return self._denominator.bit_count() == 1 and largest <= last_bit << bits

    def _has_few_multisets(self) -> bool:
        addends: Sequence[Hashable] = self._whole
        if len(self._precisions) > 1 or self.aggregate.order is not None:
            addends = self._addends()
        return _has_few_multisets(self.aggregate, self.rows, addends)

    def _has_few_totals(self) -> bool:
        totals = {0}
        for value in dict(zip(self.rows.row_names(self.aggregate.distinct), self._whole, strict=True)).values():
            if value:
                totals |= {total + value for total in totals}
            if len(totals) > FEW_OUTCOMES:
                return False
        return True

    def _shown(self) -> dict[tuple[Decimal | None, str | None], Decimal]:
        return {(number, name): _as_shown(number, name) for number, name in self._exact if number is not None}

    def _in_decimals(self) -> Encoding:
        return _of_decimals(self.aggregate, list(map(self._shown().get, self._typed)))

    def _in_binary(self, operation: str, *, is_faithful: bool) -> Encoding:
        """Encodes the addends in units of their last bit.

        With `is_faithful`, each total is exactly the float that PostgreSQL computes.
        """
        aggregate, denominator = self.aggregate, self._denominator
        ends = ends_of(aggregate, denominator)
        if is_faithful and aggregate.addend_type and aggregate.limit is not None:
            # PostgreSQL compares a real, too, with a number as a double.
            limit = Fraction(float(aggregate.limit)) * denominator
            ends = math.ceil(limit) - 1, math.floor(limit) + 1
        total = Column(operation, self._whole, aggregate.distinct, ends)
        return Encoding(total, denominator, lambda value: _in_full(Fraction(value, denominator)))

    def _addends(self) -> list[_Addend | None]:
        return [
            None if number is None else _Addend(int(rank or 0), self._bits(name), self._exact[number, name])
            for (number, name), rank in zip(self._typed, self.rows.texts(self.aggregate.order), strict=True)
        ]

    def _as_multisets(self) -> Encoding:
        """Encodes the multiset of the addends, for an order of addition or a mixture of types that a tally cannot
        express.
        """
        addends = self._addends()
        multisets = float_sums.Multisets(sorted(filter(None, addends)), Fraction(0), _add)
        numbers = [multisets.number_of[addend] if addend else None for addend in addends]
        total = Column("add", numbers, self.aggregate.distinct)
        return Encoding(total, 1, lambda multiset: _in_full(multisets.total(multiset)), has_multisets=True)
