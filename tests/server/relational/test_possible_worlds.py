import json
import random

import psycopg
import pytest

from tests.support import oracle, sql_worlds
from tests.support.database import SHARED, needs_shared
from tests.support.sql_queries import SqlMaker
from tests.support.sql_worlds import FIRST_SEED, answers, assert_same, exact_answers, expected, key

pytestmark = pytest.mark.both_hosts
CASES = json.loads((SHARED / "sql" / "cases.json").read_text()) if SHARED.is_dir() else []


def check(db, sql, way):
    wanted = expected(db, sql)
    try:
        assert_same(answers(db, sql), wanted, sql)
    except psycopg.errors.StatementTooComplex:
        return None
    except psycopg.Error as error:
        pytest.fail(f"{sql}\n{error}")
    if way == 0:
        assert_same(exact_answers(db.typed_sql_rows(sql)), wanted, sql)
    elif way == 1:
        assert_same({key(answer): prob for answer, prob in db.traced_rows(sql)}, wanted, sql)
    elif way == 2:
        assert_same(answers(db, sql, "worlds"), wanted, sql)
    return any(prob < 1 - 1e-9 for prob in wanted.values())


@pytest.mark.parametrize(("seed", "worlds", "dependent"), [(0, True, False), (2, False, True)], indirect=["worlds"])
@pytest.mark.parametrize("kind", ["query", "join", "aggregated"])
def test_random_queries(worlds, seed, dependent, kind):
    maker, rng = SqlMaker(f"{FIRST_SEED} {seed}"), random.Random(f"{FIRST_SEED} {seed}")
    outcomes = []
    for number in range(60):
        if number % 5 == 0:
            sql_worlds.fill(worlds, rng, dependent=dependent and number > 10)
        outcomes.append(check(worlds, getattr(maker, kind)(), number % 4))
    assert outcomes.count(True) >= 25 and outcomes.count(None) <= 2


def test_expected_values(worlds):
    maker, rng = SqlMaker(f"{FIRST_SEED} expected"), random.Random(FIRST_SEED)
    for number in range(50):
        if number % 5 == 0:
            sql_worlds.fill(worlds, rng, dependent=number >= 25)
        keys, aggregates, rest = maker.grouped()
        named = {f"k{n}": key for n, key in enumerate(keys)} | {f"a{n}": each for n, each in enumerate(aggregates)}
        sql = f"SELECT {', '.join(f'{value} AS {name}' for name, value in named.items())} {rest}"
        kinds = {f"a{n}": each.partition("(")[0] for n, each in enumerate(aggregates)}
        found = worlds.expected_rows(sql)
        oracle.assert_expectations(found, sql_worlds.answers_and_weights(worlds, sql), kinds, sql)


@needs_shared
@pytest.mark.parametrize(
    "case",
    CASES,
    ids=lambda case: case["name"],
)
def test_published_cases(db, case):
    for name, table in case["tables"].items():
        db.run(f"CREATE TABLE {name} ({', '.join(map(' '.join, table['columns']))}, prob float8)")
        db.track(name)
        db.correlate(name, table["exclusive_by"])
        for row in table["rows"]:
            sql_worlds.insert(db, name, row)
    wanted = {key(row["answer"]): row["prob"] for row in case["expected"]}
    assert answers(db, case["sql"]) == pytest.approx(wanted, abs=1e-9)
