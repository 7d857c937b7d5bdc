"""Draws the subgraph that supports an answer."""

from __future__ import annotations

import subprocess
import sys
from pathlib import Path

from happi_pg.client import terminal
from happi_pg.client.explain import Explanation, facts_that_matter
from happi_pg.errors import WrongState

_MOST_FACTS = 25
_LONGEST_LABEL = 40
_FONT = "Helvetica"
_RENDER = """
import sys, pygraphviz
graph = pygraphviz.AGraph(string=sys.stdin.buffer.read().decode())
graph.draw(sys.stdout.buffer, format="svg", prog="dot")
"""


def _plain(text: str, length: int = _LONGEST_LABEL) -> str:
    """Graphviz reads backslashes and entities in a label, and XML cannot hold every character."""
    text = terminal.visible(text if len(text) <= length else text[: length - 1] + "…")
    return text.replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;")


def to_dot(explanation: Explanation) -> str:
    facts = facts_that_matter(explanation, _MOST_FACTS)
    caption = [_plain(explanation.title, 120), f"probability {explanation.probability}"]
    if explanation.influence:
        caption[1] += "; thicker edges have more influence"
    if len(facts) < len(explanation.triples):
        caption.append(f"cut to the {len(facts)} facts that matter most, of {len(explanation.triples):,}")
    label = "\\n".join(caption)
    lines = [
        f'graph [rankdir=LR, pad=0.2, fontname={_FONT}, fontsize=12, label="\\n{label}"];',
        f'node [shape=box, style="rounded,filled", fillcolor="#f2f2f2", color="#888888", fontname={_FONT}];',
        f"edge [fontname={_FONT}, fontsize=11];",
    ]
    terms = dict.fromkeys(explanation.triples[fact][end] for fact in facts for end in (0, 2))
    names = {term: f"n{number}" for number, term in enumerate(terms)}
    for term, name in names.items():
        fill = ', fillcolor="#ffe9a8"' if term in explanation.answer.values() else ""
        lines.append(f'{name} [label="{_plain(term)}"{fill}];')
    strongest = max(map(abs, explanation.influence.values()), default=0) or 1
    for fact in facts:
        subject, predicate, object_ = explanation.triples[fact]
        influence = explanation.influence.get(fact, 0)
        style = 'color="#c0392b", style=dashed' if influence < 0 else 'color="#2b6cb0"'
        label = f"{_plain(predicate)}  {explanation.provenance.probs[fact]:.6g}"
        lines.append(
            f'{names[subject]} -> {names[object_]} [label="{label}", '
            f"penwidth={0.7 + 4.3 * abs(influence) / strongest:.2f}, arrowsize=0.7, {style}];"
        )
    return "digraph answer {\n" + "\n".join(lines) + "\n}"


def draw(explanation: Explanation, path: Path) -> None:
    # In a process of its own, Graphviz can neither crash this one nor chat on its terminal.
    drawn = subprocess.run([sys.executable, "-c", _RENDER], input=to_dot(explanation).encode(), capture_output=True)
    if not drawn.stdout.rstrip().endswith(b"</svg>"):
        raise WrongState("Graphviz could not draw the picture", detail=drawn.stderr.decode(errors="replace")[-300:])
    path.write_bytes(drawn.stdout)
