"""Real graphs against probabilities worked out elsewhere."""

import csv
import json

import pytest

from tests.support.database import SHARED, Database, happi, needs_shared

pytestmark = needs_shared
QUERIES = json.loads((SHARED / "workload" / "queries.json").read_text()) if SHARED.is_dir() else []


@pytest.fixture(scope="module")
def workload(cluster):
    with Database(cluster.dsn) as db:
        db.run("CREATE SCHEMA workload; SET work_mem = '256MB'")
        yield db
        db.run("DROP SCHEMA workload CASCADE")


@pytest.mark.parametrize("query", QUERIES, ids=lambda query: query["name"])
def test_workload(workload, query):
    db, graph = workload, f"workload.{query['graph']}"
    if not db.value("SELECT to_regclass(%s)", graph):
        loaded = happi("load", SHARED / "graphs" / f"{query['graph']}.tsv.gz", "--graph", graph, "--dsn", db.dsn)
        assert loaded.returncode == 0, loaded.stderr
    all_known = query["known_exactly"] == query["answers"]
    db.run(f"SET happi.answer_timeout = '{'60s' if all_known else '30ms'}'")
    with (SHARED / "workload" / f"{query['name']}.tsv").open() as file:
        expected = list(csv.DictReader(file, delimiter="\t", quoting=csv.QUOTE_NONE))
    keys = [{name: row[name] for name in list(row)[:-3]} for row in expected]
    ((count, exact, low_sum, high_sum, found),) = db.rows(
        """SELECT count(*), count(*) FILTER (WHERE prob_low = prob_high), sum(prob_low), sum(prob_high),
                  array_agg(ARRAY[prob_low, prob_high] ORDER BY n) FILTER (WHERE n IS NOT NULL)
           FROM happi_query(%s, %s) LEFT JOIN jsonb_array_elements(%s) WITH ORDINALITY k (answer, n) USING (answer)""",
        query["sparql"],
        graph,
        json.dumps(keys),
    )
    assert count == query["answers"]
    assert exact == count or not all_known
    assert low_sum <= query["prob_sum"][1] * (1 + 1e-9) and high_sum >= query["prob_sum"][0] * (1 - 1e-9)
    for row, (low, high) in zip(expected, found, strict=True):
        assert low <= float(row["high"]) * (1 + 1e-9) and high >= float(row["low"]) * (1 - 1e-9), row
