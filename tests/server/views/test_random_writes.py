import pytest

from tests.support import writes
from tests.support.views import assert_right, stale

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


@pytest.mark.parametrize(("seed", "partitioned"), [(1, False), (2, False), (3, True)])
def test_views_follow_every_kind_of_write(db, seed, partitioned):
    writes.create_graph(db, partitioned)
    writer = writes.Writer(db, seed, partitioned)
    writer.write_copy()
    for number, view in enumerate(VIEWS):
        db.run("SELECT happi_create_view(%s, %s, 'triples', %s, %s, %s)", f"v{number}", *view)
    # The same answers again, from the views alone: one of SPARQL under one of SQL under another.
    db.run("SELECT happi_create_sql_view('on_v0', 'SELECT a, c FROM v0 UNION SELECT a, c FROM v2', mode => 'commit')")
    db.run("SELECT happi_create_sql_view('on_both', 'SELECT a, c FROM on_v0 JOIN v0 USING (a, c)', 0.41)")
    for step in range(150):
        writer.step()
        assert_right(db, "on_v0", PATH)
        assert_right(db, "on_both", PATH, 0.41)
        for number, (sparql, threshold, mode, _) in enumerate(VIEWS):
            if mode == "deferred":
                if step % 3:
                    continue
                db.run("SELECT happi_refresh(%s)", f"v{number}")
            assert_right(db, f"v{number}", sparql, threshold)
    assert stale(db) == []
    db.run("SELECT happi_refresh(name) FROM happi.views")
    assert db.rows("SELECT name, problem FROM happi.views, happi_verify(name)") == []
