import pytest

from tests.support import writes
from tests.support.views import assert_right, counters, mode_on, problems, stale

PATH = "SELECT ?a ?c { ?a ?p ?b . ?b ?q ?c }"
VIEWS = [
    (PATH, 0, "immediate", "auto"),
    (PATH, 0.41, "immediate", "auto"),
    ("SELECT ?a ?c { ?a ?p ?b . ?b <x:q> ?c }", 0, "commit", "auto"),
    (PATH, 0.41, "deferred", "paper"),
    ("SELECT ?a { ?a <x:p> ?b . ?b <x:q> ?c }", 0, "immediate", "worlds"),
    ("SELECT ?a { ?a <x:p> ?b . ?c <x:p> ?b . ?c ?q ?d }", 0.23, "immediate", "flat"),
    ("ASK { ?a <x:p> ?b . ?b <x:p> ?a }", 0, "deferred", "compile"),
    ("SELECT ?b ?unbound { <x:a> ?p ?b }", 0, "immediate", "auto"),
]


# The same answers again, from the views alone: one of SPARQL under one of SQL under another.
ON_TOP = [
    ("on_v0", "SELECT a, c FROM v0 UNION SELECT a, c FROM v2", 0, "commit"),
    ("on_both", "SELECT a, c FROM on_v0 JOIN v0 USING (a, c)", 0.41, "immediate"),
]


@pytest.mark.parametrize(
    ("host", "seed", "partitioned"),
    [("server", 1, False), ("server", 2, False), ("server", 3, True), ("client", 3, True)],
)
def test_views_follow_every_kind_of_write(db, seed, partitioned):
    writes.create_graph(db, partitioned)
    writer = writes.Writer(db, seed, partitioned)
    writer.write_copy()
    views = []
    for number, (sparql, threshold, mode, method) in enumerate(VIEWS):
        views.append((f"v{number}", sparql, threshold, mode_on(db, mode)))
        db.create_view(f"v{number}", sparql, "triples", threshold, mode_on(db, mode), method)
    for name, sql, threshold, mode in ON_TOP:
        views.append((name, PATH, threshold, mode_on(db, mode)))
        db.create_view(name, sql, None, threshold, mode_on(db, mode))
    # Without the extension every view needs a refresh, which takes many round trips.
    for step in range(150 if db.has_extension else 22):
        writer.step()
        for name, sparql, threshold, mode in views:
            if mode == "deferred":
                if step % 3:
                    continue
                db.refresh(name)
            assert_right(db, name, sparql, threshold)
    if db.has_extension:
        assert stale(db) == []
    for name, *_ in views:
        db.refresh(name)
    assert problems(db) == [] == stale(db)
    assert counters(db, "v0").keys() - {"rebuilds"}
