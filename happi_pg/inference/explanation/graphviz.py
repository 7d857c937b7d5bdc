"""A provenance value as a Graphviz drawing. Its only text is numbers and our own words."""

from __future__ import annotations

from collections.abc import Sequence

from happi_pg.inference.budget import Budget
from happi_pg.inference.provenance.value import Condition, Derivation, Provenance


def to_dot(provenance: Provenance, budget: Budget) -> str:
    lines = [f'"e{fact}" [shape=box, label="e{fact}\\n{prob:g}"];' for fact, prob in provenance.probs.items()]

    def gate(symbol: str, operands: Sequence[str]) -> str:
        name = f"g{len(lines)}"
        lines.append(f'{name} [label="{symbol}"];')
        lines.extend(f"{operand} -> {name};" for operand in operands)
        return name

    def factor(item: int | Condition) -> str:
        if not isinstance(item, Condition):
            return f'"e{item}"'
        if item.tally:
            label = f"{'/'.join(item.tally.operations)} {item.tally.shown_outcome}"
            return gate(label, [gate("⊗", list(map(factor, row))) for row in budget.paced(item.derivations)])
        inner = total(item.derivations)
        return gate("¬", [inner]) if item.negated else inner

    def total(derivations: Sequence[Derivation]) -> str:
        return gate("⊕", [gate("⊗", list(map(factor, derivation))) for derivation in budget.paced(derivations)])

    total(provenance.derivations)
    return "digraph provenance {\n  " + "\n  ".join(["rankdir=BT;", "node [shape=circle];", *lines]) + "\n}"
