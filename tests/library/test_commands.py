"""The commands and the explorer on a database without the extension."""

import json

import pytest

from tests.explorer.driving import running_explorer
from tests.support.database import happi

pytestmark = pytest.mark.parametrize("way", ["core"])


@pytest.fixture
def dsn(db):
    return f"{db.dsn} options=-csearch_path=scratch"


def test_load_query_explain_and_doctor(dsn, lib, tmp_path):
    def printed(*arguments):
        done = happi(*arguments, "--dsn", dsn)
        assert done.returncode == 0, done.stderr
        return done.stdout + done.stderr

    facts = tmp_path / "facts.csv"
    facts.write_text("subject,predicate,object,prob\na,p,b,0.5\nb,p,c,0.4\n")
    assert "has the core schema" in printed("install")
    assert "Loaded 4 facts" in printed("load", facts, "--symmetric")
    assert printed("query", "SELECT ?x { :a :p+ ?x }", "--top", 3).split()[4:] == ["a", "0.5", "b", "0.5", "c", "0.2"]
    assert printed("query", "--sql", "SELECT object FROM data", "--data", facts, "--threshold", 0.45).split()[4:6] == [
        "b",
        "0.5",
    ]
    by_city = ["query", "--sql", "SELECT count(*) FROM sighting WHERE city = $1", "--param", "Oslo", "--output", "json"]
    assert json.loads(printed(*by_city, "--expected"))[0]["answer"] == {"count": 1.4}
    explained = printed("explain", "--sql", "SELECT person FROM sighting", "--answer", "person=Ann")
    assert "Probability: 0.8" in explained and "id = 2" in explained
    assert "core schema" in printed("doctor")
    mistaken = happi("query", "--sql", "SELECT id, persn FROM sighting", "--dsn", dsn)
    assert mistaken.returncode == 1 and mistaken.stderr.splitlines()[-1] == " " * len("line 1: SELECT id, ") + "^"
    assert "the demo needs the extension" in happi("demo", "--dsn", dsn).stderr


def test_the_explorer(dsn):
    with running_explorer(dsn) as explorer:
        example = explorer.api("example")
        catalog = explorer.api("catalog")
        assert [entry["health"]["level"] for kind in ("graphs", "tables", "views") for entry in catalog[kind]] == [
            "ok"
        ] * 3
        best = explorer.api("answers", **example)["rows"][0]
        assert (best["terms"], best["prob"]) == (["SIN", "MUN"], 0.564)
        why = explorer.api("explanation", answer=best["answer"], **example)
        assert why["facts"][0]["name"] == ["DEL", "A2", "MUN"] and not any(why["problems"].values())
        assert explorer.api("what-if", trace=why["trace"], change="2:0.6")["prob"] == 0.552
        assert explorer.api("view", view="one_stop")["rows"][0]["prob"] == 0.564
