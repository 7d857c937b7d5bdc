"""One group's rows as SQL lists them (see planning/grouping.py), and what is asked of them."""

from __future__ import annotations

import json
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from typing import NamedTuple

from happi_pg.errors import InvalidValue
from happi_pg.inference.budget import Budget
from happi_pg.inference.provenance import dependence, packed, rows
from happi_pg.inference.provenance.tally import Outcome, Tally, Values
from happi_pg.inference.provenance.value import Condition, Provenance
from happi_pg.inference.solving import factorising, worlds
from happi_pg.inference.solving.counting import convolving, distributions, tallies
from happi_pg.inference.solving.counting.convolving import Distribution
from happi_pg.packing import ANY_OF, CLOSE, END, TALLY, mark

_MOST_BYTES_OF_CONDITIONS = 200 << 20
_MOST_ROWS_FOR_KERNEL = 50_000
# So small that the imaginary part of a product of weights is its derivative.
_STEP = 1e-100


class Aggregate(NamedTuple):
    # count, sum, min or max.
    kind: str
    # Places among a row's inputs: of its value, unless it counts all rows, and of what DISTINCT goes by.
    value: int | None
    distinct: int | None
    # The highest number that the query compares it with, if it does nothing else with it.
    limit: str | None


@dataclass
class Group:
    derivations: Sequence[bytes]
    # Derivations with one label are one row.
    labels: Sequence[int] | None
    inputs: Sequence[Sequence[str | None]] | None
    aggregates: Sequence[Aggregate]
    budget: Budget

    @cached_property
    def _columns(self) -> list[tuple[list[int | None], int]]:
        """For each aggregate: every derivation's value as a whole number, and the decimal places that this took."""
        return [_whole_numbers(self._texts(each.value), each.kind) for each in self.aggregates]

    def _texts(self, place: int | None) -> list[str | None]:
        return ["1" if place is None else (self.inputs or ())[n][place] for n in range(len(self.derivations))]

    @cached_property
    def _rows(self) -> tuple[list[list[int]], Tally]:
        """The derivations of each row. Under DISTINCT each value is a row, for that aggregate alone."""
        members: dict[object, list[int]] = defaultdict(list)
        values: dict[object, Values] = {}
        columns = [numbers for numbers, _ in self._columns]
        caps = tuple(_cap(each, *column) for each, column in zip(self.aggregates, self._columns, strict=True))
        keys = [self._texts(each.distinct) if each.distinct is not None else None for each in self.aggregates]
        for n, label in enumerate(self.budget.paced(self.labels or range(len(self.derivations)))):
            own = [
                c[n] if cap is None or c[n] is None else min(c[n] or 0, cap)
                for c, cap in zip(columns, caps, strict=True)
            ]
            apart = [(place, each[n]) for place, each in enumerate(keys) if each and own[place] is not None]
            for place, key in apart:
                members[place, key].append(n)
                values[place, key] = tuple(value if other == place else None for other, value in enumerate(own))
            shared = tuple(None if each else value for each, value in zip(keys, own, strict=True))
            if not apart or shared.count(None) < len(shared):
                members[label].append(n)
                values[label] = shared
        operations = tuple("add" if each.kind in ("count", "sum") else each.kind for each in self.aggregates)
        return list(members.values()), Tally(operations, caps, tuple(values.values()))

    @cached_property
    def _body(self) -> bytes:
        def row(members: Sequence[int]) -> bytes:
            listed = b"".join(map(self.derivations.__getitem__, members))
            return listed if len(members) == 1 else mark(ANY_OF) + listed + mark(CLOSE) + mark(END)

        return b"".join(map(row, self._rows[0]))

    @cached_property
    def _provenance(self) -> Provenance:
        provenance = dependence.simplified(packed.unpack(rows.without_names(self._body, self.budget)[0], self.budget))
        self.budget.begin(25 * len(provenance.derivations))
        return provenance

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
        count, (aggregate, *others) = len(self.derivations), self.aggregates
        largest = min(count, _cap(aggregate, [], 0) or count)
        is_simple = not others and aggregate[:3] == ("count", None, None) and largest <= _MOST_ROWS_FOR_KERNEL
        if not (is_simple and factorising.IS_COMPILED) or (self.labels and len(set(self.labels)) < count):
            return None
        probs = factorising.kernel.count_rows(b"".join(self.derivations), largest)
        return convolving.of_totals(probs) if probs else None

    def possibilities(self) -> Distribution:
        """At least the outcomes that any probabilities of the facts could give."""
        tally, provenance = self._rows[1], self._provenance
        # Rows that share facts in long chains are slow to branch on, and a few more outcomes do no harm.
        if provenance.has_tallies or all(each.kind != "sum" or each.limit for each in self.aggregates):
            parts: list[Distribution] = [{None: 1.0, values: 1.0} for values in tally.rows]
            if tally.operations == ("add",) and set(tally.rows) == {(1,)}:
                return convolving.of_totals([1.0] * (1 + min(len(parts), tally.caps[0] or len(parts))))
            return convolving.of_parts(parts, tally, self.budget, is_possibility=True)
        return distributions.distribution(provenance, tally, self.budget, is_possibility=True)

    def sampled(self) -> Distribution:
        """The number of sampled worlds with each outcome."""
        return dict(worlds.sample_outcomes(self._provenance, self._rows[1], self.budget))

    def conditions(self, outcomes: Sequence[Outcome]) -> list[bytes]:
        """For each outcome, the packed condition that it is the one."""
        start = mark(TALLY) + packed.as_data(json.dumps(self._rows[1][:3], separators=(",", ":"))[:-1] + ",")
        if len(outcomes) * (len(start) + len(self._body)) > _MOST_BYTES_OF_CONDITIONS:
            raise convolving.too_large(
                f"each of an aggregate's {len(outcomes)} possible values would need all its"
                f" {len(self.derivations)} rows, and the limit is {_MOST_BYTES_OF_CONDITIONS >> 20} MB"
            )
        return [start + packed.as_data(json.dumps(each) + "]") + self._body + mark(CLOSE) for each in outcomes]

    def shown(self, outcome: Outcome) -> list[str | None]:
        values = outcome or [None] * len(self.aggregates)
        if all(each.kind == "count" for each in self.aggregates):
            return [str(value or 0) for value in values]
        return [
            "0"
            if value is None and each.kind == "count"
            else None
            if value is None
            else f"{value}e-{places}"
            if places
            else str(value)
            for each, value, (_, places) in zip(self.aggregates, values, self._columns, strict=True)
        ]

    def expected(self, averages: Sequence[tuple[int, int]]) -> list[float | None]:
        """For each aggregate, and then for each pair of a sum and a count that is an average."""
        tally = self._rows[1]
        presence = replace(self._provenance, derivations=())
        probs = [self._presence(dependence.restricted(presence, [row])) for row in self._provenance.derivations]
        found: list[float | None] = []
        for place, operation in enumerate(tally.operations):
            values, unit = [row[place] for row in tally.rows], 10 ** self._columns[place][1]
            if operation == "add":
                found.append(
                    math.fsum(prob * (value / unit) for prob, value in zip(probs, values, strict=True) if value)
                )
            else:
                extremes = _defined(
                    self._distribution(Tally((operation,), (None,), tuple((value,) for value in values)))
                )
                found.append(_ratio(math.fsum(value / unit * prob for value, prob in extremes), extremes))
        for summed, counted in averages:
            factors = [complex(1, _STEP * ((row[summed] or 0) / 10 ** self._columns[summed][1])) for row in tally.rows]
            counts = _defined(
                self._distribution(Tally(("add",), (None,), tuple((row[counted],) for row in tally.rows)), factors)
            )
            found.append(_ratio(math.fsum(complex(weight).imag / _STEP / count for count, weight in counts), counts))
        return found

    def _presence(self, row: Provenance) -> float:
        (derivation,) = row.derivations
        if Condition not in map(type, derivation):
            return 0.0 if dependence.has_rivals(derivation, row.blocks) else math.prod(row.probs.values())
        cases = tallies.cases(row, self.budget)
        alone = Tally((), (), ((),))
        return math.fsum(
            weight * distributions.distribution(case, alone, self.budget).get((), 0) for weight, case in cases
        )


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
        if not number.is_finite():
            raise InvalidValue(f"an aggregate over uncertain rows cannot take {text}", hint="Leave such rows out.")
    places = max([0, *(-int(number.as_tuple().exponent) for number in numbers.values())])
    ratios = {text: number.as_integer_ratio() for text, number in numbers.items()}
    whole = {text: top * 10**places // bottom for text, (top, bottom) in ratios.items()}
    return [None if text is None else whole[text] for text in texts], places


def _cap(aggregate: Aggregate, numbers: Sequence[int | None], places: int) -> int | None:
    if aggregate.limit is None or any(number < 0 for number in numbers if number):
        return None
    return int(max(math.floor(Decimal(aggregate.limit)), 0) + 1) * int(10**places)
