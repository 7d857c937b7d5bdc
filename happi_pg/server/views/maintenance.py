"""Applies changed facts to a view.

One statement can fire several triggers, each of which sees the final table. So a change is only a
set of ids, what became of them is read from the graph, and applying a change twice does no harm.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field

from happi_pg.inference import packed
from happi_pg.inference.upkeep import Answer, Upkeep
from happi_pg.server import database, graphs
from happi_pg.server.database import Row
from happi_pg.server.views import fact_index, rebuilding, relation, upkeep
from happi_pg.server.views.relation import Shown
from happi_pg.server.views.view import View

# Rebuilding is cheaper once a change reaches this share of a view, unless the change is small anyway.
_SHARE_WORTH_REBUILDING = 0.3
_ALWAYS_INCREMENTAL = 500
# These two bound the memory that one change takes.
_MOST_NEW_DERIVATIONS = 500_000
_ANSWERS_AT_A_TIME = 2_000


@dataclass
class Change:
    # Facts that came, went, or got other terms.
    replaced: set[int]
    probs: dict[int, float]
    affected: set[bytes]
    new_derivations: dict[bytes, Row] = field(default_factory=dict)


def _is_large(count: int, total: int) -> bool:
    return count > max(_ALWAYS_INCREMENTAL, _SHARE_WORTH_REBUILDING * total)


def is_beyond_listing(id_count: int) -> bool:
    return id_count > _MOST_NEW_DERIVATIONS


def read_change(view: View, replaced: Collection[int], reweighted: Collection[int]) -> Change | None:
    """None if rebuilding is cheaper."""
    ids = {*replaced, *reweighted}
    if _is_large(len(ids), view.control["facts"]):
        return None
    probs = graphs.present_probabilities(view.graph, ids, view.look_up)
    change = Change({*replaced} | (ids - probs.keys()), probs, fact_index.answers_using(view, ids))
    arrived = list(change.replaced & probs.keys())
    if arrived and not _is_large(len(change.affected), view.control["answers"]):
        rows = view.look_up(
            f"""SELECT happi._key(terms) AS key, terms::text, derivations, count
                FROM ({view.plan.through_facts}) a""",
            ("int8[]", arrived),
            ("int8", _MOST_NEW_DERIVATIONS),
        )
        change.new_derivations = {row["key"]: row for row in rows}
        if sum(row["count"] for row in change.new_derivations.values()) >= _MOST_NEW_DERIVATIONS:
            return None
        change.affected.update(change.new_derivations)
    return None if _is_large(len(change.affected), view.control["answers"]) else change


def apply(view: View, change: Change | None) -> None:
    if change is None:
        rebuilding.rebuild(view, may_postpone=True)
        return
    keeper = upkeep.of_options(upkeep.options(view, may_postpone=True))

    def revise(key: bytes, answer: Answer | None) -> Answer | None:
        row = change.new_derivations.get(key)
        added = packed.unpack(row["derivations"], keeper.new_budget()) if row else None
        if answer:
            return keeper.update(answer, change.replaced, change.probs, added)
        return keeper.start(added) if added else None

    _revise_answers(view, keeper, list(change.affected), revise, change.new_derivations)


def finish_postponed(view: View) -> None:
    keys = [row["key"] for row in database.run(f"SELECT key FROM {view.table('answers')} WHERE prob IS NULL")]
    keeper = upkeep.of_options(upkeep.options(view, may_postpone=False))
    _revise_answers(view, keeper, keys, lambda _, answer: answer and keeper.resume(answer), {})


def _stored(view: View, keys: Sequence[bytes]) -> Iterator[tuple[Sequence[bytes], dict[bytes, Row]]]:
    for start in range(0, len(keys), _ANSWERS_AT_A_TIME):
        some = keys[start : start + _ANSWERS_AT_A_TIME]
        rows = view.look_up(
            f"""SELECT key, terms::text, derivations, prob, prob_low, prob_high, polynomial
                FROM {view.table("answers")} WHERE key = ANY ($1)""",
            ("bytea[]", some),
        )
        yield some, {row["key"]: row for row in rows}


def _revise_answers(
    view: View,
    keeper: Upkeep,
    keys: Sequence[bytes],
    revise: Callable[[bytes, Answer | None], Answer | None],
    newcomers: dict[bytes, Row],
) -> None:
    index = fact_index.Changes()
    to_show = []
    growth = 0
    pacing = keeper.new_budget()
    for some, stored in _stored(view, keys):
        to_store: list[tuple[object, ...]] = []
        for key in some:
            pacing.allow_interrupt()
            row = stored.get(key)
            answer = upkeep.of_row(row, pacing) if row else None
            facts_before, was_shown = _facts(answer), _shown(answer, keeper.threshold)
            answer = revise(key, answer)
            described = row or newcomers.get(key)
            if not described:
                continue
            growth += bool(answer) - bool(row)
            index.note(key, facts_before, _facts(answer))
            if answer:
                derivations = packed.pack(answer.provenance.derivations, answer.provenance.probs)
                to_store.append((key, described["terms"], derivations, *upkeep.stored_form(answer)))
            else:
                to_store.append((key, *[None] * 6))
            if (shown := _shown(answer, keeper.threshold)) != was_shown:
                to_show.append(Shown(described["terms"], *shown))
        _store(view, to_store)
    view.record(
        keeper.counters, answers=view.control["answers"] + growth, facts=view.control["facts"] + index.write(view)
    )
    relation.write(view, to_show)


def _facts(answer: Answer | None) -> set[int]:
    return set(answer.provenance.probs) if answer else set()


def _shown(answer: Answer | None, threshold: float) -> tuple[float, float, float] | tuple[None, None, None]:
    estimate = answer.estimate if answer else None
    return estimate if estimate and estimate.prob >= threshold and estimate.high > 0 else (None, None, None)


def _store(view: View, rows: Sequence[tuple[object, ...]]) -> None:
    if not rows:
        return
    types = ("bytea[]", "text[]", "bytea[]", "float8[]", "float8[]", "float8[]", "bytea[]")
    view.look_up(
        f"""MERGE INTO {view.table("answers")} a
            USING unnest($1, $2, $3, $4, $5, $6, $7) AS s (key, terms, derivations, prob, low, high, polynomial)
            ON a.key = s.key
            WHEN MATCHED AND s.derivations IS NULL THEN DELETE
            WHEN MATCHED THEN UPDATE SET derivations = s.derivations, prob = s.prob, prob_low = s.low,
                                         prob_high = s.high, polynomial = s.polynomial
            WHEN NOT MATCHED THEN
                INSERT VALUES (s.key, s.terms::text[], s.derivations, s.prob, s.low, s.high, s.polynomial)""",
        *zip(types, map(list, zip(*rows, strict=True)), strict=True),
    )
