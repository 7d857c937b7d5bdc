"""The writing half of incremental maintenance: applies a change to a view's stored answers, fact index and rows.

changes.py has found the affected answers. Each is read, revised by happi_pg.inference.polynomials.answer_updates, and
written back. An answer that is proven to be under the threshold may be *postponed*: stored with bounds, but not solved.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from operator import itemgetter

from happi_pg.engine import estimation, settings
from happi_pg.engine.host import Record
from happi_pg.engine.views import result_table
from happi_pg.engine.views.maintenance import fact_index, recomputation, solver_options
from happi_pg.engine.views.maintenance.changes import Change
from happi_pg.engine.views.result_table import Shown
from happi_pg.engine.views.view import View
from happi_pg.inference.polynomials.answer_updates import NO_ANSWER, AnswerUpdater, Worked
from happi_pg.inference.provenance.packed_edits import Derivations
from happi_pg.packing import CELL

# Bounds the memory that one change takes.
_ANSWERS_AT_A_TIME = 2_000

_WORKED = itemgetter(*Worked._fields)


def apply(view: View, change: Change | None) -> None:
    if change is None:
        recomputation.rebuild(view, may_postpone=True)
        return
    updater = solver_options.of_options(view.host, solver_options.options(view, may_postpone=True))
    reweighted = {fact: prob for fact, prob in change.probs.items() if fact not in change.replaced}

    def revise(derivations: Derivations, worked: Worked, added: bytes | None) -> tuple[Derivations, Worked]:
        if added is not None and change.is_listed_afresh:
            return updater.replace(added)
        return updater.update(derivations, worked, change.replaced, reweighted, added or b"")

    _revise_answers(view, updater, change, revise)
    # Only a refresh changes a deferred view, and that goes on to count all of its answers.
    if view.control["mode"] != "deferred":
        estimation.warn_of_straddling(view.host, updater.straddling, view.threshold, view=view.name)


def finish_postponed(view: View) -> None:
    """Solves every postponed answer."""
    keys = {row["key"] for row in view.host.run(f"SELECT key FROM {view.table('answers')} WHERE prob IS NULL")}
    updater = solver_options.of_options(view.host, solver_options.options(view, may_postpone=False))
    change = Change(set(), {}, keys)
    _revise_answers(view, updater, change, lambda derivations, old, _: (derivations, updater.resume(derivations, old)))
    solver_options.warn_of_all_straddling(view)


def _stored(view: View, keys: Sequence[bytes]) -> dict[bytes, Record]:
    rows = view.look_up(
        f"""SELECT key, terms::text, derivations, prob, prob_low, prob_high, polynomial
            FROM {view.table("answers")} WHERE key = ANY ($1)""",
        ("bytea[]", keys),
    )
    return {row["key"]: row for row in rows}


def _revise_answers(
    view: View,
    updater: AnswerUpdater,
    change: Change,
    revise: Callable[[Derivations, Worked, bytes | None], tuple[Derivations, Worked]],
) -> None:
    """`revise` takes an answer's derivations, its solution and any new derivations, and returns the first two anew."""
    index = fact_index.Changes(change.replaced)
    keys = list(change.affected)
    to_show: list[Shown] = []
    growth = 0
    pacing = settings.budget(view.host)
    for start in range(0, len(keys), _ANSWERS_AT_A_TIME):
        some = keys[start : start + _ANSWERS_AT_A_TIME]
        stored = _stored(view, some)
        to_store = []
        for key in some:
            pacing.allow_interrupt()
            new = change.new_derivations.get(key)
            row = stored.get(key) or new
            if not row:
                continue
            before = Derivations(b"" if row is new else row["derivations"])
            old = NO_ANSWER if row is new else Worked(*_WORKED(row))
            added = new["derivations"] if new else b""
            after, worked = revise(before, old, added if new else None)
            if worked is old:
                continue
            if added:
                index.add(key, Derivations(added).facts())
            # Those added, and those dropped.
            index.cells_changed += (2 * len(added) + len(before.data) - len(after.data)) // CELL.size
            if after.data and not before.data:
                growth += 1
            elif before.data and not after.data:
                growth -= 1
            low, high = (None, None) if worked.prob_low == worked.prob_high else (worked.prob_low, worked.prob_high)
            to_store.append(
                (key, row["terms"] if row is new else None, after.data, worked.prob, low, high, worked.polynomial)
            )
            if _is_shown(worked, updater.threshold):
                to_show.append((row["terms"], worked.prob, low, high))
            elif _is_shown(old, updater.threshold):
                to_show.append((row["terms"], None, None, None))
        _store(view, to_store)
    view.record(updater.counters, answers=view.control["answers"] + growth, **index.write(view))
    result_table.write(view, to_show)


def _is_shown(worked: Worked, threshold: float) -> bool:
    return worked.prob is not None and worked.prob >= threshold and worked.prob_high > 0


def _store(view: View, rows: Sequence[tuple[object, ...]]) -> None:
    """Writes stored answers. Floats cross into SQL as text, so an exact probability comes without its bounds."""
    if not rows:
        return
    types = ("bytea[]", "text[]", "bytea[]", "float8[]", "float8[]", "float8[]", "bytea[]")
    view.look_up(
        f"""MERGE INTO {view.table("answers")} a
            USING unnest($1, $2, $3, $4, $5, $6, $7) AS s (key, terms, derivations, prob, low, high, polynomial)
            ON a.key = s.key
            WHEN MATCHED AND s.derivations = '' THEN DELETE
            WHEN MATCHED THEN UPDATE SET derivations = s.derivations, prob = s.prob, prob_low = coalesce(s.low, s.prob),
                                         prob_high = coalesce(s.high, s.prob), polynomial = s.polynomial
            WHEN NOT MATCHED THEN
                INSERT VALUES (s.key, s.terms::text[], s.derivations, s.prob,
                               coalesce(s.low, s.prob), coalesce(s.high, s.prob), s.polynomial)""",
        *zip(types, map(list, zip(*rows, strict=True)), strict=True),
    )
