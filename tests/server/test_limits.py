import contextlib
import random
import re
import struct
from pathlib import Path

import psycopg
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from happi_pg.errors import HappiError
from happi_pg.inference.budget import Budget
from happi_pg.inference.polynomials import flat_text
from happi_pg.inference.provenance import packed
from happi_pg.inference.solvers import factorisation
from tests.support import queries


@pytest.mark.parametrize(
    ("pattern", "message"),
    [
        (" " * 100_000, "limit is 100000"),
        ("{" * 40 + "}" * 40, "more than 32 deep"),
        ("FILTER" + "(" * 9000 + "1" + ")" * 9000, "more than 32 deep"),
        ("?s ?p ?o . " * 101, "more than 100 triple patterns"),
        (" UNION ".join(["{}"] * 257), "more than 256 branches"),
        ("?s " + "(:q/" * 30 + ":p" + ")+" * 30 + " ?o", "joined tables"),
        ("FILTER(" + "+".join(["1"] * 3000) + ")", "too long or too deeply nested"),
    ],
    ids=["length", "groups", "brackets", "patterns", "branches", "closures", "sum"],
)
def test_a_query_past_a_limit_is_refused(flights, pattern, message):
    error = flights.error("SELECT happi_prob(%s)", f"ASK {{ {pattern} }}")
    assert error.startswith("54001") and message in error


def test_a_query_at_the_limits_runs(db):
    db.graph((f"n{n}", "p", f"n{n + 1}", 0.99) for n in range(100))
    chain = " . ".join(f"?n{n} :p ?n{n + 1}" for n in random.Random(1).sample(range(100), 100))
    deep = "(" * 30 + "1" + ")" * 30
    assert db.value("SELECT happi_prob(%s)", f"ASK {{ {chain} FILTER{deep} }}") == pytest.approx(0.99**100)


def test_parsing_can_be_cancelled(flights):
    flights.run("SET statement_timeout = '300ms'")
    assert flights.error("SELECT happi_prob(%s)", f"ASK {{ FILTER(1 IN ({'1,' * 45_000}1)) }}").startswith("57014")


def test_an_answer_with_too_many_derivations_is_refused(db):
    error = db.error("SELECT happi_poly(ARRAY[n]) FROM generate_series(0, 1000000) n")
    assert error.startswith("54000 an answer has 1000001 derivations")


def test_running_out_of_memory_does_not_end_the_backend(db, connect):
    db.graph((f"n{n % 700}", "p", f"n{n * 7 % 701}", 0.001) for n in range(20_000))
    db.run("ANALYZE triples")
    capped = connect()
    capped.answers("ASK {}")
    size = int(re.search(r"VmSize:\s*(\d+)", Path(f"/proc/{capped.pid}/status").read_text())[1]) * 1024
    # The backend sets its own cap, which needs no rights over another user's process.
    cap = size + 150_000_000
    capped.run(f"DO LANGUAGE plpython3u $$import resource as r; r.setrlimit(r.RLIMIT_AS, ({cap}, {cap}))$$")
    assert capped.error("SELECT happi_prob('ASK { ?a :p ?b . ?b :p ?c }')").startswith("53200")
    assert capped.value("SELECT happi_prob('ASK { :n1 :p :n7 }')") > 0


def test_damaged_queries_get_an_answer_or_a_clear_error(flights):
    rng, maker = random.Random(1), queries.QueryMaker(1)
    junk = [
        *"{}()[]<>.;,'\"?*+^|/!#\\",
        "()",
        "[]",
        " a ",
        "UNDEF",
        " AS ",
        "\\u0000",
        "ORDER BY ?a",
        "LIMIT 1",
        "_:b",
        "x:y",
    ]
    flights.run("SET statement_timeout = '20s'")
    for _ in range(400):
        tokens = re.findall(r"<\S*>|[?\w]+|\S", maker.query())
        at = rng.randrange(len(tokens))
        tokens[at : at + rng.randrange(3)] = rng.choice([[], [rng.choice(junk)], [rng.choice(tokens)]])
        try:
            flights.run("SELECT happi_query(%s)", " ".join(tokens).replace("^ ^ ", "^^").replace(" ^^", "^^"))
        except psycopg.Error as error:
            is_ours = "happi._fail" in error.diag.context
            assert is_ours and error.sqlstate in ("42601", "0A000", "54001"), (" ".join(tokens), str(error)[:300])


@settings(max_examples=500)
@given(st.text("e0129*+- ^.", max_size=12))
def test_any_text_is_a_polynomial_or_is_refused(text):
    with contextlib.suppress(HappiError):
        (terms,), facts = flat_text.read([text], Budget())
        written = flat_text.write(terms, facts, Budget())
        (again,), facts = flat_text.read([written], Budget())
        assert flat_text.write(again, facts, Budget()) == written


cells = st.tuples(st.integers(-1, 3), st.sampled_from([0.0, 0.5, 1.0, 2.0, float("nan"), -1.0, -1.0, -2.0, -3.0, -4.0]))


@settings(max_examples=1000)
@given(st.lists(cells, max_size=10), st.binary(max_size=1))
def test_any_bytes_are_derivations_or_are_refused(some_cells, tail):
    data = b"".join(struct.pack(">qd", *cell) for cell in some_cells) + tail
    with contextlib.suppress(HappiError):
        assert 0 <= (factorisation.factorise(data, 1000) or 0) <= 1
        assert all(0 <= prob <= 1 for prob in packed.unpack(data, Budget()).probs.values())
