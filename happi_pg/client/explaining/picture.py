"""Draws the facts that support an answer."""

from __future__ import annotations

from collections.abc import Sequence

from happi_pg.client.diagrams import svg
from happi_pg.client.explaining.explanation import Explanation, facts_that_matter
from happi_pg.client.plain_text import rounded
from happi_pg.inference.provenance.value import facts_in

_MOST_FACTS = 25


Drawing = tuple[list[svg.Node], list[svg.Edge]]


def as_svg(explanation: Explanation) -> str:
    facts = facts_that_matter(explanation, _MOST_FACTS)
    caption = [explanation.title, f"probability {explanation.probability}"]
    if explanation.influence:
        caption[1] += "; thicker edges have more influence"
    if len(facts) < len(explanation.facts):
        caption.append(f"cut to the {len(facts)} facts that matter most, of {len(explanation.facts):,}")
    nodes, edges = nodes_and_edges(explanation, facts)
    return svg.render(nodes, edges, caption)


def nodes_and_edges(explanation: Explanation, facts: Sequence[int]) -> Drawing:
    if explanation.question.graph:
        return _subgraph(explanation, facts)
    return _derivation_graph(explanation, facts)


def _edge(explanation: Explanation, fact: int, source: int, target: int, label: str) -> svg.Edge:
    strongest = max(map(abs, explanation.influence.values()), default=0) or 1
    weight = explanation.influence.get(fact, 0) / strongest
    return svg.Edge(source, target, label, rounded(explanation.provenance.probs[fact]), weight)


def _subgraph(explanation: Explanation, facts: Sequence[int]) -> Drawing:
    """For SPARQL: draws each fact as an edge from its subject to its object."""
    triples = {fact: explanation.facts[fact] for fact in facts}
    terms = list(dict.fromkeys(term for subject, _, object_ in triples.values() for term in (subject, object_)))
    nodes = [svg.Node(term, is_highlighted=term in explanation.answer.values()) for term in terms]
    return nodes, [_edge(explanation, fact, terms.index(s), terms.index(o), p) for fact, (s, p, o) in triples.items()]


def _derivation_graph(explanation: Explanation, facts: Sequence[int]) -> Drawing:
    """For SQL: links each row to the likeliest derivations that use it, and those to the answer.

    Any other row is linked straight to the answer.
    """
    nodes = [*(svg.Node(": ".join(explanation.facts[fact])) for fact in facts), svg.Node("answer", is_highlighted=True)]
    edges, unlinked = [], dict.fromkeys(facts)
    for number, (derivation, prob) in enumerate(explanation.likeliest, 1):
        nodes.append(svg.Node(f"derivation {number}"))
        edges.append(svg.Edge(len(nodes) - 1, len(facts), "", rounded(prob)))
        for fact in filter(facts.__contains__, dict.fromkeys(facts_in([derivation]))):
            edges.append(_edge(explanation, fact, facts.index(fact), len(nodes) - 1, ""))
            unlinked.pop(fact, None)
    return nodes, edges + [_edge(explanation, fact, facts.index(fact), len(facts), "") for fact in unlinked]
