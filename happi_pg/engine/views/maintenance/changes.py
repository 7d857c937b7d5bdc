"""The reading half of incremental maintenance: finds which answers a change touches, and their new derivations.

One statement can fire several triggers, each of which sees the final table. So a change is only a set of ids, what
became of them is read from the tables, and applying a change twice does no harm. incremental.py is the writing half.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field

from happi_pg.engine.host import Host, Record
from happi_pg.engine.views.maintenance import fact_index, stored_networks
from happi_pg.engine.views.view import View

# Rebuilding is cheaper once a change reaches these shares of a view, unless the change is small anyway.
_SHARE_OF_FACTS, _SHARE_OF_ANSWERS = 0.1, 0.4
_ALWAYS_INCREMENTAL = 500
# A cached plan counts on ten rows, and at the usual price of their pages would rather read all of a predicate.
_CACHED_PAGES = {"random_page_cost": "0.1"}


@dataclass
class Change:
    # Facts that came, went, or got other terms.
    replaced: set[int]
    # The present probability of each changed fact that exists.
    probs: dict[int, float]
    # The keys of the answers that may change.
    affected: set[bytes]
    # Rows (terms, derivations) by key: the derivations that are new or, if listed afresh, all that there are.
    new_derivations: dict[bytes, Record] = field(default_factory=dict)
    is_listed_afresh: bool = False


def most_listed(host: Host) -> int:
    """The most ids or derivations that one change may have. Triggers need it without Python, so SQL defines it."""
    return int(host.value("SELECT happi._most_listed()"))


def read(view: View, replaced: Collection[int], reweighted: Collection[int], keys: Collection[str]) -> Change | None:
    """Reads all that is needed to apply a change. None if the view must be rebuilt, or if that is cheaper."""
    # Without statistics, as in the transaction that fills a table, the planner would scan it for a few rows.
    with view.host.locally_set({"enable_seqscan": "off"}):
        return _read(view, replaced, reweighted, keys)


def _read(view: View, replaced: Collection[int], reweighted: Collection[int], keys: Collection[str]) -> Change | None:
    ids, keys, plan = {*replaced, *reweighted}, {*keys}, view.plan
    if len(ids) > max(_ALWAYS_INCREMENTAL, _SHARE_OF_FACTS * view.control["facts"]):
        return None
    if plan.is_pruned and ids:
        return None
    if any(key.startswith((f"{{{slot},", f"{{{slot}}}")) for slot in plan.rebuilt_by for key in keys):
        return None
    probs = view.query.probabilities(plan, ids, keys, view.look_up)
    change = Change({*replaced} | (ids - probs.keys()), probs, fact_index.answers_using(view, ids))
    if change.affected and stored_networks.are_used_by(view):
        return None
    if change.replaced and view.spellings() != view.control["spellings"]:
        return None
    if change.replaced:
        costs = _CACHED_PAGES if len(change.replaced) <= _ALWAYS_INCREMENTAL else {}
        with view.host.locally_set(view.query.look_up_settings(plan) | costs):
            is_listed = _is_small(view, change) and _list_derivations(view, change, keys)
        if not is_listed:
            return None
    return change if _is_small(view, change) else None


def _is_small(view: View, change: Change) -> bool:
    return bool(len(change.affected) <= max(_ALWAYS_INCREMENTAL, _SHARE_OF_ANSWERS * view.control["answers"]))


def _list_derivations(view: View, change: Change, keys: Collection[str]) -> bool:
    """Runs the delta query, which lists the derivations that use a new fact, and adds them to `change`.

    Returns False if the view's plan has no delta query, or if the derivations are too many.
    """
    plan = view.plan
    delta = plan.through_facts or plan.answers_through_facts
    if not delta:
        return False
    if arrived := list(change.replaced & change.probs.keys()):
        derivations = "derivations" if plan.through_facts else "''::bytea AS derivations"
        rows = view.look_up(
            f"SELECT happi._inlined_key(terms) AS key, terms::text, {derivations}, count FROM ({delta}) a",
            *view.arguments_for(delta, ("int8[]", arrived), ("int8", most_listed(view.host)), ("text[]", list(keys))),
        )
        change.new_derivations = {row["key"]: row for row in rows}
        change.affected.update(change.new_derivations)
        if sum(row["count"] for row in change.new_derivations.values()) >= most_listed(view.host):
            return False
    if plan.of_answers and _is_small(view, change):
        _list_afresh(view, change, plan.of_answers)
    return True


def _list_afresh(view: View, change: Change, of_answers: str) -> None:
    """A fact can add to a condition deep inside a derivation, so the answers that it touches are listed whole."""
    stored = view.look_up(
        f"SELECT key, terms::text, ''::bytea AS derivations FROM {view.table('answers')} WHERE key = ANY ($1)",
        ("bytea[]", list(change.affected)),
    )
    change.new_derivations.update({row["key"]: row for row in stored})
    rows = view.look_up(
        f"SELECT happi._inlined_key(terms) AS key, terms::text, derivations FROM ({of_answers}) a",
        *view.arguments_for(of_answers, ("text[]", [row["terms"] for row in change.new_derivations.values()])),
    )
    change.new_derivations.update({row["key"]: row for row in rows})
    change.is_listed_afresh = True
