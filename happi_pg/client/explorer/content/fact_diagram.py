"""The picture of an answer's facts, made to fit a panel."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from happi_pg.client.diagrams import svg
from happi_pg.client.explaining import picture
from happi_pg.client.explaining.explanation import Explanation, facts_that_matter

_MOST_FACTS = 10
_PREFIXED = re.compile(r'<?[a-z][\w+.-]*:(?:[^\s"<>]*[:/#])?([^\s"<>:/#]+)>?')


def _short_names(terms: Iterable[str]) -> dict[str, str]:
    """Maps each term to its local name, such as `<http://example.org/SIN>` to `SIN`, unless two terms
    would share it.
    """
    ends = {term: found[1] if (found := _PREFIXED.fullmatch(term)) else term for term in terms}
    uses = Counter(ends.values())
    return {term: end if uses[end] == 1 else term for term, end in ends.items()}


def drawn(explanation: Explanation) -> dict[str, Any] | None:
    if not (facts := facts_that_matter(explanation, _MOST_FACTS)):
        return None
    nodes, edges = picture.nodes_and_edges(explanation, facts)
    short = _short_names([*(node.label for node in nodes), *(edge.label for edge in edges)])
    # If all edges have one predicate, the page names it once and the edges go without labels.
    shared = edges[0].label if len(edges) > 1 and len({edge.label for edge in edges}) == 1 else ""
    return {
        "svg": svg.render(
            [replace(node, label=short[node.label]) for node in nodes],
            [replace(edge, label="" if shared else short[edge.label]) for edge in edges],
        ),
        "fullNames": [[end, term] for term, end in short.items()],
        "sharedPredicate": shared,
        "factCount": len(facts),
    }
