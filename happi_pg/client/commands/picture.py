"""Draws the subgraph that supports an answer."""

from __future__ import annotations

from pathlib import Path

from happi_pg.client.commands.explain import Explanation, facts_that_matter
from happi_pg.client.diagrams import svg

_MOST_FACTS = 25


def draw(explanation: Explanation, path: Path) -> None:
    facts = facts_that_matter(explanation, _MOST_FACTS)
    caption = [explanation.title, f"probability {explanation.probability}"]
    if explanation.influence:
        caption[1] += "; thicker edges have more influence"
    if len(facts) < len(explanation.triples):
        caption.append(f"cut to the {len(facts)} facts that matter most, of {len(explanation.triples):,}")
    terms = list(dict.fromkeys(explanation.triples[fact][end] for fact in facts for end in (0, 2)))
    nodes = [svg.Node(term, is_highlighted=term in explanation.answer.values()) for term in terms]
    strongest = max(map(abs, explanation.influence.values()), default=0) or 1
    edges = []
    for fact in facts:
        subject, predicate, object_ = explanation.triples[fact]
        prob, weight = explanation.provenance.probs[fact], explanation.influence.get(fact, 0) / strongest
        edges.append(svg.Edge(terms.index(subject), terms.index(object_), predicate, f"{prob:.6g}", weight))
    path.write_text(svg.render(nodes, edges, caption), "utf-8")
