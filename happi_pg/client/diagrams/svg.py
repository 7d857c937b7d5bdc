"""Writes nodes and labelled edges as an SVG picture that holds no script, link or style sheet."""

from __future__ import annotations

import math
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from happi_pg.client.diagrams.layout import ARROW_LENGTH, Box, Pair, lay_out
from happi_pg.client.plain_text import visible

_LONGEST_LABEL = 40
_LONGEST_CAPTION = 120
_NODE_FONT, _SMALL_FONT = 14, 12
_LINE_HEIGHT = 18
_MARGIN = 16


@dataclass(frozen=True)
class Node:
    label: str
    is_highlighted: bool = False


@dataclass(frozen=True)
class Edge:
    # Positions in the list of nodes.
    source: int
    target: int
    label: str
    # Follows the label, and is never cut.
    note: str = ""
    # From -1 to 1. Its size sets the edge's thickness, and a negative edge is dashed.
    weight: float = 0.0


def render(nodes: Sequence[Node], edges: Sequence[Edge], caption: Sequence[str] = ()) -> str:
    names = [_shortened(node.label, _LONGEST_LABEL) for node in nodes]
    labels = ["  ".join(filter(None, [_shortened(e.label, _LONGEST_LABEL), visible(e.note)])) for e in edges]
    lines = [_shortened(line, _LONGEST_CAPTION) for line in caption]
    layout = lay_out(
        [Pair(max(_width(name, _NODE_FONT) + 20, 44), 32) for name in names],
        [(edge.source, edge.target) for edge in edges],
        [Pair(_width(label, _SMALL_FONT) + 6, _LINE_HEIGHT) for label in labels],
    )
    width = math.ceil(max([layout.size.x, *(_width(line, _SMALL_FONT) for line in lines)])) + 2 * _MARGIN
    caption_top = math.ceil(layout.size.y) + 2 * _MARGIN
    height = caption_top + (len(lines) * _LINE_HEIGHT + _MARGIN if lines else 0)

    root = Element("svg", xmlns="http://www.w3.org/2000/svg", viewBox=f"0 0 {width} {height}")
    _set(root, width=width, height=height, font_family="Helvetica, Arial, sans-serif", text_anchor="middle")
    _add(root, "rect", width=width, height=height, fill="white")
    drawing = _add(root, "g", transform=f"translate({(width - layout.size.x) / 2:.1f} {_MARGIN})")
    for edge, curve in zip(edges, layout.curves, strict=True):
        _add_arrow(drawing, curve, edge.weight)
    for edge, label, box in zip(edges, labels, layout.labels, strict=True):
        _add_box(drawing, box, label, edge.label, _SMALL_FONT, fill="white")
    for node, name, box in zip(nodes, names, layout.nodes, strict=True):
        fill = "#ffe9a8" if node.is_highlighted else "#f2f2f2"
        _add_box(drawing, box, name, node.label, _NODE_FONT, fill=fill, stroke="#888888")
    for number, line in enumerate(lines):
        _add_text(root, Pair(width / 2, caption_top + (number + 0.5) * _LINE_HEIGHT), line, _SMALL_FONT)
    indent(root)
    return tostring(root, encoding="unicode") + "\n"


def _shortened(text: str, length: int) -> str:
    """Shortens a text in the middle, since IRIs differ at their ends.

    Also escapes the characters that XML cannot hold.
    """
    text = visible(text)
    head = length // 3
    return text if len(text) <= length else f"{text[:head]}…{text[head + 1 - length :]}"


def _width(text: str, font_size: int) -> float:
    """Estimates the width of a text generously, since the reader's fonts are unknown."""
    return font_size * sum(map(_ems, text))


def _ems(character: str) -> float:
    category = unicodedata.category(character)
    if category in ("Mn", "Me", "Cf"):
        return 0
    if category == "So":
        return 1.3
    if unicodedata.east_asian_width(character) in "WF" or character in "mwMW@%…—":
        return 1
    if character in " !'(),./:;I[]fijlt|":
        return 0.33
    return 0.76 if character.isupper() or not character.isascii() else 0.58


def _set(element: Element, **attributes: str | float) -> None:
    for name, value in attributes.items():
        element.set(name.replace("_", "-"), value if isinstance(value, str) else f"{round(value, 1):g}")


def _add(parent: Element, tag: str, **attributes: str | float) -> Element:
    element = SubElement(parent, tag)
    _set(element, **attributes)
    return element


def _add_text(parent: Element, centre: Pair, text: str, font_size: int) -> None:
    element = _add(parent, "text", x=centre.x, y=centre.y + 0.35 * font_size, font_size=font_size)
    element.set("xml:space", "preserve")
    element.text = text


def _add_box(parent: Element, box: Box, text: str, tooltip: str, font_size: int, **paint: str) -> None:
    centre, size = box
    group = _add(parent, "g")
    _add(group, "title").text = visible(tooltip)
    _add(group, "rect", x=centre.x - size.x / 2, y=centre.y - size.y / 2, width=size.x, height=size.y, rx=6, **paint)
    _add_text(group, centre, text, font_size)


def _points(points: Sequence[Pair]) -> str:
    return " ".join(f"{x:.1f},{y:.1f}" for x, y in points)


def _add_arrow(parent: Element, curve: Sequence[Pair], weight: float) -> None:
    colour, thickness = "#c0392b" if weight < 0 else "#2b6cb0", 1 + 3.5 * abs(weight)
    *body, last_start, _, _, tip = curve
    length = math.dist(last_start, tip)
    dx, dy = (tip.x - last_start.x) / length, (tip.y - last_start.y) / length
    # The line stops at the head's base, or a thick one would blunt the point.
    base = Pair(tip.x - dx * ARROW_LENGTH, tip.y - dy * ARROW_LENGTH)
    path = f"M{_points(body[:1])} C{_points([*body[1:], last_start])} L{_points([base])}"
    line = _add(parent, "path", d=path, fill="none", stroke=colour, stroke_width=thickness)
    if weight < 0:
        _set(line, stroke_dasharray="6 4")
    wing = 3.5 + thickness / 2
    wings = [Pair(base.x - side * dy, base.y + side * dx) for side in (wing, -wing)]
    _add(parent, "polygon", points=_points([tip, *wings]), fill=colour)
