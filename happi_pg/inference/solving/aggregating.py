"""One group's rows as SQL lists them (see planning/grouping.py), and what is asked of them."""

from __future__ import annotations

import json
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from fractions import Fraction
from functools import cached_property, lru_cache
from itertools import product
from typing import NamedTuple

from happi_pg.errors import InvalidValue, excerpt
from happi_pg.inference.budget import Budget, OutOfTime
from happi_pg.inference.provenance import dependence, packed, rows
from happi_pg.inference.provenance.tally import Distribution, Outcome, Tally, Values
from happi_pg.inference.provenance.value import Condition, Provenance, joined
from happi_pg.inference.solving import factorising, methods, worlds
from happi_pg.inference.solving.counting import convolving, distributions, tallies
from happi_pg.inference.solving.reaching import rewriting, sampling, store
from happi_pg.packing import ANY_OF, CELL, CLOSE, END, TALLY, mark

_MOST_BYTES_OF_CONDITIONS = 200 << 20
_MOST_CELLS_FOR_KERNEL = 100_000
_MOST_DIGITS = 290
# So small that the imaginary part of a product of weights is its derivative.
_STEP = 1e-100


class Aggregate(NamedTuple):
    # count, sum, min or max.
    kind: str
    # Places among a row's inputs: of its value, unless it counts all rows, and of what DISTINCT goes by.
    value: int | None
    distinct: int | None
    # The number that the query compares it with, if it does nothing else with it.
    limit: str | None
    # For a sum that is rounded to a float before that: the bits of the float's significand.
    bits: int | None


@dataclass
class Group:
    packed: bytes
    # Derivations with one label are one row.
    labels: Sequence[int] | None
    inputs: Sequence[Sequence[str | None]] | None
    aggregates: Sequence[Aggregate]
    budget: Budget

    @cached_property
    def derivations(self) -> list[bytes]:
        return rows.one_by_one(self.packed)

    @cached_property
    def _columns(self) -> list[tuple[list[int | None], int]]:
        """For each aggregate: every derivation's value as a whole number, and the decimal places that this took."""
        return [_whole_numbers(self._texts(each.value), each.kind) for each in self.aggregates]

    def _texts(self, place: int | None) -> list[str | None]:
        return ["1" if place is None else (self.inputs or ())[n][place] for n in range(len(self.derivations))]

    @cached_property
    def _rows(self) -> tuple[list[list[int]], Tally]:
        """The derivations of each row. Under DISTINCT each value is a row, for its own aggregates alone."""
        members: dict[object, list[int]] = defaultdict(list)
        values: dict[object, Values] = {}
        columns = [numbers for numbers, _ in self._columns]
        ranges = tuple(_range(each, places) for each, (_, places) in zip(self.aggregates, self._columns, strict=True))
        units = [each.distinct for each in self.aggregates]
        keys = {unit: self._texts(unit) for unit in units if unit is not None}
        for n, label in enumerate(self.budget.paced(self.labels or range(len(self.derivations)))):
            apart = [(unit, texts[n]) for unit, texts in keys.items() if texts[n] is not None]
            for unit, key in [*apart, *[(None, label)] * (not apart or None in units)]:
                members[unit, key].append(n)
                values[unit, key] = tuple(
                    [c[n] if own == unit else None for c, own in zip(columns, units, strict=True)]
                )
        operations = tuple("add" if each.kind in ("count", "sum") else each.kind for each in self.aggregates)
        return list(members.values()), Tally(operations, ranges, tuple(values.values()))

    @cached_property
    def _body(self) -> bytes:
        def row(members: Sequence[int]) -> bytes:
            listed = b"".join(map(self.derivations.__getitem__, members))
            return listed if len(members) == 1 else mark(ANY_OF) + listed + mark(CLOSE) + mark(END)

        return b"".join(map(row, self._rows[0]))

    @cached_property
    def _unpacked(self) -> Provenance:
        return packed.unpack(rows.without_names(self._body, self.budget)[0], self.budget)

    @cached_property
    def _provenance(self) -> Provenance:
        whole = self._unpacked
        if whole.has_routes:
            # Each row must stay one derivation.
            whole = replace(whole, derivations=[(Condition(False, (row,)),) for row in whole.derivations])
            whole = rewriting.listed(whole, "the distribution of an aggregate", self.budget)
        self.budget.begin(25 * len(whole.derivations))
        return dependence.simplified(whole)

    def _distribution(self, tally: Tally, factors: Sequence[complex] = ()) -> Distribution:
        mixed: Distribution = defaultdict(float)
        for weight, case in tallies.cases(self._provenance, self.budget):
            for outcome, prob in distributions.distribution(case, tally, self.budget, factors=factors).items():
                mixed[outcome] += weight * prob
        return mixed

    def distribution(self) -> Distribution:
        return self._distribution(self._rows[1])

    def independent_count(self) -> Distribution | None:
        """The same by the kernel, if all that is asked is how many there are of some independent rows."""
        most, (aggregate, *others) = len(self.packed) // CELL.size, self.aggregates
        low, high = _range(aggregate, 0) or (0, most)
        largest = min(most, high)
        is_simple = not others and aggregate[:3] == ("count", None, None) and largest <= _MOST_CELLS_FOR_KERNEL
        if not (is_simple and factorising.IS_COMPILED) or (self.labels and len(set(self.labels)) < len(self.labels)):
            return None
        probs = factorising.kernel.count_rows(self.packed, largest)
        if probs and low > 1:
            probs[1 : low + 1] = *[0.0] * (min(low, len(probs)) - 1), sum(probs[1 : low + 1])
        return convolving.of_totals(probs) if probs else None

    def possibilities(self) -> Distribution:
        """At least the outcomes that any probabilities of the facts could give."""
        tally = self._rows[1]
        free = [place for place, ends in enumerate(tally.ranges) if not ends]
        values = tuple(tuple(row[place] for place in free) for row in tally.rows)
        rest = Tally(tuple(tally.operations[place] for place in free), (None,) * len(free), values)
        if rest.operations == ("add",) and set(values) == {(1,)}:
            found = convolving.of_totals([1.0] * (1 + len(values)))
        elif (
            self._unpacked.has_tallies
            or self._unpacked.has_routes
            or all(self.aggregates[place].kind != "sum" for place in free)
        ):
            # Rows that share facts in long chains are slow to branch on, and a few more outcomes do no harm.
            found = convolving.of_parts(
                [{None: 1.0, row: 1.0} for row in values], rest, self.budget, is_possibility=True
            )
        else:
            found = distributions.distribution(self._provenance, rest, self.budget, is_possibility=True)

        def choices(outcome: Values) -> Iterator[Iterable[int | None]]:
            for place, ends in enumerate(tally.ranges):
                may_lack = any(row[place] is None for row in tally.rows) if ends else False
                yield [*range(ends[0], ends[1] + 1), *[None] * may_lack] if ends else [outcome[free.index(place)]]

        combined = (each for outcome in found if outcome is not None for each in product(*choices(outcome)))
        return dict.fromkeys([*[None] * (None in found), *combined], 1.0)

    def sampled(self) -> Distribution:
        """The number of sampled worlds with each outcome."""
        whole = store.with_networks(self._unpacked, self.budget)
        samples = sampling.of_provenance(whole, self.budget)
        return dict(worlds.sample_outcomes(whole.derivations, self._rows[1], samples, self.budget))

    def possibilities_of_sample(self) -> Distribution:
        """An answer's own sample has the same worlds, unless it gives alternatives other turns or has other batches."""
        whole = self._unpacked
        is_repeatable = not (whole.blocks or whole.has_routes) and self.budget.settings.samples <= worlds.LEAST_BATCH
        return self.sampled() if is_repeatable else self.possibilities()

    def conditions(self, outcomes: Sequence[Outcome]) -> list[bytes]:
        """For each outcome, the packed condition that it is the one."""
        start = mark(TALLY) + packed.as_data(json.dumps(self._rows[1].as_json()[:3], separators=(",", ":"))[:-1] + ",")
        if len(outcomes) * (len(start) + len(self._body)) > _MOST_BYTES_OF_CONDITIONS:
            raise convolving.too_large(
                f"each of an aggregate's {len(outcomes)} possible values would need all its"
                f" {len(self.derivations)} rows, and the limit is {_MOST_BYTES_OF_CONDITIONS >> 20} MB"
            )
        return [start + packed.as_data(json.dumps(each) + "]") + self._body + mark(CLOSE) for each in outcomes]

    def shown(self, outcome: Outcome) -> list[str | None]:
        values = outcome or [None] * len(self.aggregates)
        if self._are_counts:
            return [str(value or 0) for value in values]
        return list(map(_shown, self.aggregates, values, (places for _, places in self._columns)))

    @cached_property
    def _are_counts(self) -> bool:
        return all(each.kind == "count" for each in self.aggregates)

    def expected(self, averages: Sequence[tuple[int, int]]) -> list[float | None]:
        """For each aggregate, and then for each pair of a sum and a count that is an average."""
        tally = self._rows[1]
        probs = [self._presence(joined([row], self._unpacked)) for row in self._unpacked.derivations]
        found: list[float | None] = []
        for place, operation in enumerate(tally.operations):
            values, unit = [row[place] for row in tally.rows], 10 ** self._columns[place][1]
            if operation == "add":
                found.append(
                    math.fsum(prob * (value / unit) for prob, value in zip(probs, values, strict=True) if value)
                )
            else:
                extremes = _defined(self._distribution(Tally.of_one(operation, values)))
                found.append(_ratio(math.fsum(value / unit * prob for value, prob in extremes), extremes))
        for summed, counted in averages:
            largest = max((abs(row[summed] or 0) for row in tally.rows), default=0) or 1
            factors = [complex(1, _STEP * ((row[summed] or 0) / largest)) for row in tally.rows]
            counts = _defined(self._distribution(Tally.of_one("add", [row[counted] for row in tally.rows]), factors))
            total = math.fsum(complex(weight).imag / _STEP / count for count, weight in counts)
            found.append(_ratio(total * (largest / 10 ** self._columns[summed][1]), counts))
        return found

    def _presence(self, row: Provenance) -> float:
        if not (row.has_conditions or row.blocks or row.groups):
            return math.prod(row.probs.values())
        estimate = methods.solve(row, "auto", self.budget)
        if not estimate.is_exact:
            raise OutOfTime
        return estimate.prob


def _defined(distribution: Distribution) -> list[tuple[int, float]]:
    return [(outcome[0], prob) for outcome, prob in distribution.items() if outcome and outcome[0] is not None]


def _ratio(total: float, outcomes: Sequence[tuple[int, float]]) -> float | None:
    defined = math.fsum(weight.real for _, weight in outcomes)
    return total / defined if defined else None


def _whole_numbers(texts: Sequence[str | None], kind: str) -> tuple[list[int | None], int]:
    if kind == "count":
        return [None if text is None else 1 for text in texts], 0
    numbers = {text: Decimal(text) for text in set(texts) if text is not None}
    for text, number in numbers.items():
        if (
            not number.is_finite()
            or number.adjusted() > _MOST_DIGITS
            or int(number.as_tuple().exponent) < -2 * _MOST_DIGITS
        ):
            raise InvalidValue(
                f"an aggregate over uncertain rows cannot take {excerpt(text)}",
                hint=f"It takes finite numbers under 1e{_MOST_DIGITS}, with at most {2 * _MOST_DIGITS} decimals.",
            )
    places = max([0, *(-int(number.as_tuple().exponent) for number in numbers.values())])
    ratios = {text: number.as_integer_ratio() for text, number in numbers.items()}
    whole = {text: top * 10**places // bottom for text, (top, bottom) in ratios.items()}
    return [None if text is None else whole[text] for text in texts], places


@lru_cache(maxsize=64)
def _range(aggregate: Aggregate, places: int) -> tuple[int, int] | None:
    if aggregate.limit is None:
        return None
    number = Fraction(aggregate.limit) * 10**places
    if aggregate.bits and number >= 2 ** (aggregate.bits - 2):
        return None
    return math.ceil(number) - 1, math.floor(number) + 1


def _shown(aggregate: Aggregate, value: int | None, places: int) -> str | None:
    if value is None:
        return "0" if aggregate.kind == "count" else None
    ends = _range(aggregate, places)
    # Far enough from the number to differ from it as a float too.
    if ends and value in ends:
        return "-1" if value == ends[0] else str(2 * math.ceil(Fraction(value, 10**places)))
    return f"{value}e-{places}"
