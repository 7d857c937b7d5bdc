from itertools import combinations
from xml.etree import ElementTree

from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from happi_pg.client.diagrams.layout import Pair, lay_out
from happi_pg.client.diagrams.svg import Edge, Node, render

SVG = "{http://www.w3.org/2000/svg}"
sizes = st.builds(Pair, st.integers(20, 300), st.integers(18, 32))


def gap(point, box):
    """Negative inside the box."""
    return max(abs(point[axis] - box.centre[axis]) - box.size[axis] / 2 for axis in (0, 1))


def along(curve):
    for start in range(0, len(curve) - 1, 3):
        for t in (0.2, 0.5, 0.8):
            weights = [(1 - t) ** 3, 3 * t * (1 - t) ** 2, 3 * t**2 * (1 - t), t**3]
            yield [sum(w * p[axis] for w, p in zip(weights, curve[start : start + 4], strict=True)) for axis in (0, 1)]


@settings(max_examples=40, phases=[Phase.generate])
@given(st.lists(sizes, min_size=1, max_size=12), st.data())
def test_edges_join_their_nodes_and_nothing_is_hidden(nodes, data):
    ends = st.integers(0, len(nodes) - 1)
    edges = data.draw(st.lists(st.tuples(ends, ends), max_size=25))
    layout = lay_out(nodes, edges, [data.draw(sizes) for _ in edges])
    boxes = layout.nodes + layout.labels
    for a, b in combinations(boxes, 2):
        assert any(abs(a.centre[axis] - b.centre[axis]) > (a.size[axis] + b.size[axis]) / 2 for axis in (0, 1))
    for (source, target), curve, label in zip(edges, layout.curves, layout.labels, strict=True):
        assert abs(gap(curve[0], layout.nodes[source])) < 1e-6 and abs(gap(curve[-1], layout.nodes[target])) < 1e-6
        points = list(along(curve))
        assert min(gap(point, label) for point in points) < 3
        assert all(gap(point, box) > -1e-6 for point in points for box in boxes if box is not label)
        assert all(-1e-6 < point[axis] < layout.size[axis] + 1e-6 for point in points for axis in (0, 1))


def drawn(nodes, edges, caption=()):
    return ElementTree.fromstring(render(list(map(Node, nodes)), edges, caption))


def test_a_long_path_runs_down_the_page():
    root = drawn([f"concept:city:{n}" for n in range(14)], [Edge(n, n + 1, "flies to", "0.5") for n in range(13)])
    assert int(root.get("width")) < 300 and int(root.get("height")) < 1500


def test_wide_characters_get_wide_boxes():
    narrow, wide = (
        float(box.get("width")) for box in drawn(["aaaaa", "東京都庁舎"], []).findall(f".//{SVG}g/{SVG}rect")
    )
    assert wide > 5 * 14 and wide > narrow


def test_text_stays_text_and_a_long_label_keeps_its_end():
    iri = f"<http://example.org/{'long/' * 20}Ann>"
    root = drawn(["]]><script/>&amp;", iri], [Edge(0, 1, "\x00\ud800", "0.5")], ["</text>"])
    label, markup, shortened, caption = (text.text for text in root.iter(f"{SVG}text"))
    assert (label, markup, caption) == ("\\x00\\ud800  0.5", "]]><script/>&amp;", "</text>")
    assert len(shortened) == 40 and shortened.endswith("/Ann>")
    assert iri in [title.text for title in root.iter(f"{SVG}title")]


def test_weight_shows_as_thickness_and_dashes():
    root = drawn("ab", [Edge(0, 1, "p", weight=weight) for weight in (0, 1, -1)])
    strokes = [(path.get("stroke-width"), "stroke-dasharray" in path.attrib) for path in root.iter(f"{SVG}path")]
    assert strokes == [("1", False), ("4.5", False), ("4.5", True)]


def test_an_answer_that_needs_no_fact_has_only_a_caption():
    assert [text.text for text in drawn([], [], ["certain"]).iter(f"{SVG}text")] == ["certain"]
