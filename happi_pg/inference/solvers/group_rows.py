"""The rows of one GROUP BY group, as SQL lists them (see planning/group_by.py).

A Group gives the distribution of its aggregates, their expected values, or the condition for each of their outcomes.
"""

from __future__ import annotations

import json
import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

from happi_pg.inference.budget import Budget, OutOfTime
from happi_pg.inference.provenance import dependence, packed, source_rows
from happi_pg.inference.provenance.tally import Distribution, Outcome, Tally, Values
from happi_pg.inference.provenance.value import Condition, Provenance, joined
from happi_pg.inference.solvers import factorisation, methods, worlds
from happi_pg.inference.solvers.aggregates import convolution, distributions, encodings, float_sums, tallies
from happi_pg.inference.solvers.aggregates.encodings import Aggregate, Encoding
from happi_pg.inference.solvers.networks import route_forms, sampled_search, store
from happi_pg.packing import ANY_OF, CELL, CLOSE, END, TALLY, mark

_MOST_BYTES_OF_CONDITIONS = 200 << 20
_MOST_CELLS_FOR_KERNEL = 100_000
_MOST_ROWS_IN_ALL_WORLDS = 200_000
# For complex-step differentiation: so small that the imaginary part of a product of weights is its derivative.
_STEP = 1e-100


@dataclass
class Group:
    packed: bytes
    # Derivations with one label are one row.
    labels: Sequence[int] | None
    inputs: Sequence[Sequence[str | None]] | None
    aggregates: Sequence[Aggregate]
    budget: Budget
    # Whether the outcomes must serve for any probabilities of the facts, as those of a live view must.
    is_lasting: bool

    @cached_property
    def derivations(self) -> list[bytes]:
        return source_rows.split_derivations(self.packed)

    def texts(self, place: int | None) -> list[str | None]:
        return ["1" if place is None else (self.inputs or ())[n][place] for n in range(len(self.derivations))]

    def row_names(self, distinct: int | None) -> Sequence[Hashable]:
        return (self.labels or range(len(self.derivations))) if distinct is None else self.texts(distinct)

    @cached_property
    def has_few_worlds(self) -> bool:
        if len(self.derivations) > encodings.FEW_OUTCOMES:
            return False
        whole = packed.unpack(source_rows.without_names(self.packed, self.budget)[0], self.budget)
        if whole.has_routes:
            return False
        whole = dependence.simplified(whole)
        open_facts = [fact for fact, prob in whole.probs.items() if self.is_lasting or 0 < prob < 1]
        sizes = Counter(whole.blocks.get(fact, fact) for fact in open_facts).values()
        most = min(encodings.FEW_OUTCOMES, _MOST_ROWS_IN_ALL_WORLDS // len(self.derivations))
        return encodings.is_product_within((size + 1 for size in sizes), most)

    @cached_property
    def _encodings(self) -> list[Encoding]:
        return [encodings.encode(each, self) for each in self.aggregates]

    @property
    def is_approximate(self) -> bool:
        return any(encoding.is_approximate for encoding in self._encodings)

    @cached_property
    def _rows(self) -> tuple[list[list[int]], Tally]:
        """The derivations of each row, and the tally.

        Under DISTINCT each value is one row, which counts only for the aggregates with that DISTINCT.
        """
        members: dict[object, list[int]] = defaultdict(list)
        values: dict[object, Values] = {}
        columns = [column for encoding in self._encodings for column in encoding.columns]
        keys = {column.distinct: self.texts(column.distinct) for column in columns if column.distinct is not None}
        has_plain_column = any(column.distinct is None for column in columns)
        for n, label in enumerate(self.budget.paced(self.row_names(None))):
            counted_as: list[tuple[int | None, Hashable]] = [
                (unit, texts[n]) for unit, texts in keys.items() if texts[n] is not None
            ]
            if has_plain_column or not counted_as:
                counted_as.append((None, label))
            for unit, key in counted_as:
                members[unit, key].append(n)
                values[unit, key] = tuple([column.values[n] if column.distinct == unit else None for column in columns])
        operations, ranges = tuple(column.operation for column in columns), tuple(column.ends for column in columns)
        return list(members.values()), Tally(operations, ranges, tuple(values.values()))

    @cached_property
    def _body(self) -> bytes:
        def row(members: Sequence[int]) -> bytes:
            listed = b"".join(map(self.derivations.__getitem__, members))
            return listed if len(members) == 1 else mark(ANY_OF) + listed + mark(CLOSE) + mark(END)

        return b"".join(map(row, self._rows[0]))

    @cached_property
    def _unpacked(self) -> Provenance:
        return packed.unpack(source_rows.without_names(self._body, self.budget)[0], self.budget)

    @cached_property
    def _provenance(self) -> Provenance:
        whole = self._unpacked
        if whole.has_routes:
            # Each row must stay one derivation.
            whole = replace(whole, derivations=[(Condition(False, (row,)),) for row in whole.derivations])
            whole = route_forms.listed(whole, "the distribution of an aggregate", self.budget)
        self.budget.begin(25 * len(whole.derivations))
        return dependence.simplified(whole)

    def _distribution(
        self, tally: Tally, factors: Sequence[complex] = (), provenance: Provenance | None = None
    ) -> Distribution:
        mixed: Distribution = defaultdict(float)
        for weight, case in tallies.cases(provenance or self._provenance, self.budget):
            for outcome, prob in distributions.distribution(case, tally, self.budget, factors=factors).items():
                mixed[outcome] += weight * prob
        return mixed

    def distribution(self) -> Distribution:
        return self._distribution(self._rows[1])

    def independent_count(self) -> Distribution | None:
        """A fast path for a lone count(*) over independent rows, which has a Poisson binomial distribution.

        Returns None for any other group.
        """
        most, (aggregate, *others) = len(self.packed) // CELL.size, self.aggregates
        low, high = encodings.ends_of(aggregate, 1) or (0, most)
        largest = min(most, high)
        is_simple = not others and aggregate[:3] == ("count", None, None) and largest <= _MOST_CELLS_FOR_KERNEL
        if not (is_simple and factorisation.IS_COMPILED) or (self.labels and len(set(self.labels)) < len(self.labels)):
            return None
        probs = factorisation.kernel.count_rows(self.packed, largest)
        if probs and low > 1:
            # The counts from 1 to `low` all compare alike, so the highest of them takes their whole probability.
            low_counts = probs[1 : low + 1]
            probs[1 : low + 1] = [*[0.0] * (min(low, len(probs)) - 1), sum(low_counts)]
        return convolution.of_totals(probs) if probs else None

    def possibilities(self) -> Distribution:
        """Returns a superset of the outcomes that any probabilities of the facts could give. Only the keys matter."""
        tally = self._rows[1]
        free = [place for place, ends in enumerate(tally.ranges) if not ends]
        values = tuple(tuple(row[place] for place in free) for row in tally.rows)
        rest = Tally(tuple(tally.operations[place] for place in free), (None,) * len(free), values)
        if rest.operations == ("add",) and set(values) == {(1,)}:
            found = convolution.of_totals([1.0] * (1 + len(values)))
        elif self._unpacked.has_tallies and any(e.has_multisets for e in self._encodings) and self.has_few_worlds:
            # Taken as independent, the outcomes of an inner aggregate would give too many multisets.
            found = self._distribution(rest, provenance=_with_even_chances(self._provenance))
        elif self._unpacked.has_tallies or self._unpacked.has_routes or not self._has_free_sum:
            # Rows that share facts in long chains are slow to branch on, and a few more outcomes do no harm.
            found = float_sums.distribution(rest, self._possibilities_if_independent)
        else:
            found = distributions.distribution(self._provenance, rest, self.budget, support_only=True)

        def choices(outcome: Values) -> Iterator[Iterable[int | None]]:
            for place, ends in enumerate(tally.ranges):
                if not ends:
                    yield [outcome[free.index(place)]]
                elif any(row[place] is None for row in tally.rows):
                    yield [*range(ends[0], ends[1] + 1), None]
                else:
                    yield range(ends[0], ends[1] + 1)

        combined = (each for outcome in found if outcome is not None for each in product(*choices(outcome)))
        without_rows: list[Outcome] = [None] if None in found else []
        return dict.fromkeys([*without_rows, *combined], 1.0)

    @property
    def _has_free_sum(self) -> bool:
        pairs = zip(self.aggregates, self._encodings, strict=True)
        return any(aggregate.kind == "sum" and not encoding.total.ends for aggregate, encoding in pairs)

    def _possibilities_if_independent(self, tally: Tally) -> Distribution:
        parts: list[Distribution] = [{None: 1.0, row: 1.0} for row in tally.rows]
        return convolution.of_parts(parts, tally, self.budget, support_only=True)

    def sampled(self) -> Distribution:
        """Counts the sampled worlds that have each outcome."""
        whole = store.with_networks(self._unpacked, self.budget)
        samples = sampled_search.of_provenance(whole, self.budget)
        return dict(worlds.sample_outcomes(whole.derivations, self._rows[1], samples, self.budget))

    def possibilities_of_sample(self) -> Distribution:
        """Returns the outcomes that an answer's own sample can have.

        That sample has the same worlds as this group's, unless it draws alternatives in another order or has other
        batches.
        """
        whole = self._unpacked
        is_repeatable = not (whole.blocks or whole.has_routes) and self.budget.settings.samples <= worlds.LEAST_BATCH
        return self.sampled() if is_repeatable else self.possibilities()

    def conditions(self, outcomes: Sequence[Outcome]) -> list[bytes]:
        """Returns, for each outcome, the packed condition that the group has that outcome."""
        start = mark(TALLY) + packed.as_data(json.dumps(self._rows[1].as_json()[:3], separators=(",", ":"))[:-1] + ",")
        if len(outcomes) * (len(start) + len(self._body)) > _MOST_BYTES_OF_CONDITIONS:
            raise convolution.too_large(
                f"each of an aggregate's {len(outcomes)} possible values would need all its"
                f" {len(self.derivations)} rows, and the limit is {_MOST_BYTES_OF_CONDITIONS >> 20} MB"
            )
        return [start + packed.as_data(json.dumps(each) + "]") + self._body + mark(CLOSE) for each in outcomes]

    def shown(self, outcome: Outcome) -> list[str | None]:
        if self._are_counts:
            return [str(value or 0) for value in outcome or [0] * len(self.aggregates)]
        texts, start = [], 0
        for aggregate, encoding in zip(self.aggregates, self._encodings, strict=True):
            text = encoding.shown(outcome, start) if outcome else None
            texts.append("0" if text is None and aggregate.kind == "count" else text)
            start += len(encoding.columns)
        return texts

    @cached_property
    def _are_counts(self) -> bool:
        return all(each.kind == "count" for each in self.aggregates)

    def expected(self, averages: Sequence[tuple[int, int]]) -> list[float | None]:
        """Returns the expected value of each aggregate, and then of each average, which is given as the positions of
        its sum and its count.
        """
        tally = self._rows[1]
        probs = [self._presence(joined([row], self._unpacked)) for row in self._unpacked.derivations]
        found: list[float | None] = []
        for place, operation in enumerate(tally.operations):
            values, unit = [row[place] for row in tally.rows], self._encodings[place].denominator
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
            found.append(_ratio(total * (largest / self._encodings[summed].denominator), counts))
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


def _with_even_chances(provenance: Provenance) -> Provenance:
    """Gives all facts of a unit equal probabilities, under which every world is possible."""
    units = {fact: provenance.blocks.get(fact, fact) for fact in provenance.probs}
    sizes = Counter(units.values())
    return replace(provenance, probs={fact: 1 / (sizes[unit] + 1) for fact, unit in units.items()})
