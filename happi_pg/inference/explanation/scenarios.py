"""Provenances for hypothetical questions: an answer under other probabilities, and an answer together with another."""

from __future__ import annotations

from array import array
from collections.abc import Sequence
from dataclasses import replace

from happi_pg.errors import InvalidValue
from happi_pg.inference.provenance import dependence, source_rows
from happi_pg.inference.provenance.value import Condition, Provenance

# Up to here, multiplying two answers out is quicker than keeping them apart.
_MOST_TO_MULTIPLY_OUT = 20_000


def what_if(provenance: Provenance, changes: dict[int, float]) -> Provenance:
    """Returns the provenance with some facts' probabilities changed.

    Changes to facts that it does not use are ignored. Changing one of several rows that are one fact changes them all.
    """
    probs = {fact: changes.get(fact, prob) for fact, prob in provenance.probs.items()}
    for same in dependence.members(provenance.groups):
        new = {changes[row] for row in same if row in changes}
        if len(new) > 1:
            raise InvalidValue(f"{_listed(same)} are one fact, so they cannot have different probabilities")
        probs.update((row, prob) for prob in new for row in same)
    changed = replace(provenance, probs=probs)
    representative = dependence.representatives(changed)
    for exclusive_facts in dependence.members(provenance.blocks):
        if (
            total := sum(probs[fact] for fact in exclusive_facts if representative[fact] == fact)
        ) > dependence.MOST_SUM:
            raise InvalidValue(
                f"{_listed(exclusive_facts)} are alternatives, and their probabilities would sum to {total:.10g}",
                hint="Lower the others in the same call.",
            )
    return changed


def _listed(facts: Sequence[int]) -> str:
    return f"facts {', '.join(map(str, facts[:10]))}{', ...' if len(facts) > 10 else ''}"


def _agree(first: float, second: float) -> bool:
    """Whether two probabilities are the same.

    Values from version 0.1.0 hold a real as cast to float8, not as the decimal that it shows.
    """
    return first == second or first == array("f", [second])[0] or second == array("f", [first])[0]


def both(first: Provenance, second: Provenance) -> Provenance:
    """Returns the provenance of the event that both answers hold."""
    if first.rows is not None or second.rows is not None:
        if any(each.probs and each.rows is None and not each.graph for each in (first, second)):
            raise InvalidValue(
                "a value from the aggregate happi_provenance does not say which rows its facts are",
                hint="Trace both answers with happi_sql_trace.",
            )
        second = source_rows.renumbered_to_match(first, second)
    elif first.graph and second.graph and first.graph != second.graph:
        raise InvalidValue(f"the two values come from different graphs, {first.graph} and {second.graph}")
    labels = (first.blocks, second.blocks), (first.groups, second.groups)
    for fact in first.probs.keys() & second.probs.keys():
        if not _agree(first.probs[fact], second.probs[fact]):
            raise InvalidValue(
                f"fact {fact} has two probabilities, {first.probs[fact]} and {second.probs[fact]}",
                hint="Trace both answers at the same time.",
            )
        if any(ours.get(fact) != theirs.get(fact) for ours, theirs in labels):
            raise InvalidValue(
                f"fact {fact} depends on other facts in one value as it does not in the other",
                hint="Trace both answers at the same time.",
            )
    blocks, groups = (ours | theirs for ours, theirs in labels)
    joint = Provenance((), first.probs | second.probs, True, blocks=blocks, groups=groups)
    if len(first.derivations) * len(second.derivations) > _MOST_TO_MULTIPLY_OUT:
        return replace(joint, derivations=[tuple(Condition(False, tuple(v.derivations)) for v in (first, second))])
    derivations = [a + b for a in first.derivations for b in second.derivations]
    return replace(joint, derivations=derivations, has_conditions=first.has_conditions or second.has_conditions)
