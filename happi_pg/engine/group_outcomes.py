"""What SQL asks of one group's rows. Each outcome is a happi._outcome."""

from __future__ import annotations

import functools
import json
from array import array

from happi_pg.engine import estimation, settings
from happi_pg.engine.host import Host
from happi_pg.errors import LimitExceeded
from happi_pg.inference.budget import OutOfTime
from happi_pg.inference.provenance import packed
from happi_pg.inference.solvers.aggregates.encodings import Aggregate
from happi_pg.inference.solvers.group_rows import Group

_Outcome = tuple[list[str | None], float | None, bytes | None]


@functools.lru_cache(maxsize=32)
def _request(text: str) -> tuple[str, bool, list[Aggregate], list[tuple[int, int]]]:
    wanted, is_total, aggregates, averages = json.loads(text)
    return wanted, is_total, [Aggregate(*each) for each in aggregates], averages


def outcomes(
    host: Host, derivations: bytes | None, labels: bytes | None, inputs: list[list[str | None]] | None, request: str
) -> list[_Outcome]:
    wanted, is_total, aggregates, averages = _request(request)
    budget = settings.exact_budget(host)
    numbers = array("q", labels) if labels else None
    group = Group(derivations or b"", numbers, inputs, aggregates, budget, is_lasting=wanted.endswith("conditions"))
    try:
        if wanted == "quickly" and (counted := group.independent_count()):
            return [(group.shown(each), prob, None) for each, prob in counted.items() if is_total or each is not None]
        packed.check_length(group.packed)
        with estimation.within_the_statements_time(host, budget):
            if wanted == "expected":
                return [([None if each is None else f"{each:.15g}" for each in group.expected(averages)], None, None)]
            if group.is_approximate:
                estimation.warn_once(
                    host,
                    "a sum or an average of floats has too many outcomes to follow each rounding,"
                    " so its last digits, and comparisons that depend on them, may differ from PostgreSQL's",
                    "For exact results, sum numerics, as in sum(x::numeric), or in SPARQL SUM(xsd:decimal(?x)).",
                )
            return _of_distribution(group, wanted, is_total)
    except OutOfTime:
        raise LimitExceeded(
            "an aggregate was not worked out within happi.answer_timeout and happi.total_timeout",
            hint="Raise them, use the method 'sample', or ask for the expected value of a count or a sum.",
        ) from None


def _of_distribution(group: Group, wanted: str, is_total: bool) -> list[_Outcome]:
    conditional = {"conditions": group.possibilities, "sampled conditions": group.possibilities_of_sample}
    found = {"sampled": group.sampled, **conditional}.get(wanted, group.distribution)()
    kept = [outcome for outcome in found if is_total or outcome is not None]
    if wanted in conditional:
        return [(group.shown(each), None, walk) for each, walk in zip(kept, group.conditions(kept), strict=True)]
    return [(group.shown(each), found[each], None) for each in kept]
