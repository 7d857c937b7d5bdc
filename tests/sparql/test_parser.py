"""The parser is light, safe in threads, interruptible and linear, and reads all that a release has read."""

import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import islice

import pyoxigraph
import pytest

from happi_pg.errors import HappiError, QuerySyntaxError, TooComplex, Unsupported
from happi_pg.planning.syntax import interrupts
from happi_pg.sparql.parsing.query_translator import translate
from tests.support import queries
from tests.support.database import ROOT, SHARED, needs_shared
from tests.support.releases import python_in


def test_the_parser_loads_no_library():
    script = """
import sys
before = set(sys.modules)
from happi_pg.errors import QuerySyntaxError
from happi_pg.sparql.parsing.query_translator import translate
translate("SELECT ?s { ?s :p+ 'é' FILTER(?s > 1) }")
try:
    translate("SELEKT")
except QuerySyntaxError:
    print(*{name.partition(".")[0] for name in sys.modules.keys() - before} - sys.stdlib_module_names)
"""
    assert python_in(ROOT, "-c", script).split() == ["happi_pg"]


def outcome(query):
    try:
        return translate(query)
    except HappiError as error:
        return str(error), error.hint


def test_threads_parse_as_one_does():
    valid = list(islice(queries.valid_queries(1), 100))
    texts = [text for query in valid for text in (query, query[: len(query) // 2])]
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(outcome, texts))
    finally:
        sys.setswitchinterval(interval)
    assert found == list(map(outcome, texts))


def test_a_cancel_is_heard_before_the_text_is_read():
    polls = []

    def cancel_soon():
        polls.append(None)
        if len(polls) == 100:
            raise TimeoutError

    # Parsed to its end, this would be a syntax error.
    with pytest.raises(TimeoutError), interrupts.checked_by(cancel_soon):
        translate("ASK { VALUES ?x { " + "1 " * 1000)


def calls_made(query):
    calls = []
    sys.setprofile(lambda *_: calls.append(None))
    try:
        translate(query)
    finally:
        sys.setprofile(None)
    return len(calls)


@pytest.mark.parametrize(
    ("frame", "part"),
    [
        ("SELECT * { @ }", "BIND(1 AS ?v#)"),
        ("SELECT * { @ }", "VALUES ?v# { 1 }"),
        ("SELECT * { @ }", "OPTIONAL { VALUES ?v# { 1 } FILTER(?v#) }"),
        ("SELECT * { @ }", "VALUES ?v# { 1 } FILTER EXISTS { FILTER(?v#) }"),
        ("SELECT @ {}", "(COUNT(*) AS ?v#)"),
        ("SELECT (1 @ AS ?n) {}", "+ SUM(?v#)"),
        ("ASK {} GROUP BY @", "(STR(?v#))"),
        ("ASK { ?s :p @ ?o }", "| :p#"),
    ],
)
def test_work_grows_with_the_text(frame, part):
    small, large = (
        calls_made(frame.replace("@", " ".join(part.replace("#", str(n)) for n in range(size)))) for size in (50, 200)
    )
    assert large < 4.2 * small


def test_a_long_chain_is_refused_whatever_the_recursion_limit():
    with pytest.raises(TooComplex):
        translate("ASK { FILTER(" + "1+" * 20_000 + "1) }")


@pytest.mark.parametrize(
    ("released", "standard"),
    [
        ("ASK { FILTER(?a<?b&&?c>?d) }", "ASK { FILTER(?a < ?b && ?c > ?d) }"),
        ("ASK { ?s ?p ?o . FILTER:boolean(?o) }", "ASK { ?s ?p ?o . FILTER :boolean(?o) }"),
        ("ASK { ?s ?p ?o ; FILTER:boolean(!?o) }", "ASK { ?s ?p ?o FILTER :boolean(!?o) }"),
        ("ASK { FILTER :boolean(DISTINCT 1) }", "ASK { FILTER :boolean(1) }"),
        ("SELECT (COUNT(DISTINCT:x) AS ?n) {}", "SELECT (COUNT(DISTINCT :x) AS ?n) {}"),
        ("ASK { VALUES () { (1 2) } }", "ASK { VALUES () { () } }"),
        ("ASK { ?s ?p TRUE }", "ASK { ?s ?p true }"),
        ("ASK {} LIMIT1", "ASK {} LIMIT 1"),
    ],
)
def test_spellings_that_a_stored_view_may_have(released, standard):
    prologue = f"\ufeffPREFIX:<{queries.XSD}> "
    assert translate(prologue + released) == translate(prologue + standard)


@pytest.mark.parametrize("prefix", ["select", "filter", "graph", "optional", "true", "a", "str", "desc", "undef"])
def test_a_keyword_can_be_a_prefix(prefix):
    query = "SELECT * { @x @y @z . @x ?p ?o ; @y @z FILTER(@x) VALUES ?v { @x } } ORDER BY @boolean(?o)"
    prefixed = translate(f"PREFIX {prefix}: <{queries.XSD}> " + query.replace("@", f"{prefix}:"))
    assert prefixed == translate(f"PREFIX x: <{queries.XSD}> " + query.replace("@", "x:"))


@pytest.mark.parametrize(
    ("digits", "limit"), [("0" * 40 + "5", 5), ("000", 0), ("9" * 5000, 2**63 - 1)], ids=["padded", "zero", "huge"]
)
def test_a_limit_of_many_digits(digits, limit):
    assert translate(f"ASK {{}} LIMIT {digits}").limit == limit


def is_valid_here(query):
    try:
        translate(query)
    except QuerySyntaxError:
        return False
    except Unsupported:
        pass
    return True


def is_valid_in_pyoxigraph(query):
    try:
        pyoxigraph.Store().query(query)
    except SyntaxError:
        return False
    return True


@pytest.mark.parametrize(
    "name",
    """STR LANG DATATYPE IRI URI isIRI isURI isBLANK isLITERAL isNUMERIC ABS CEIL FLOOR ROUND STRLEN UCASE LCASE
    ENCODE_FOR_URI YEAR MONTH DAY HOURS MINUTES SECONDS TIMEZONE TZ MD5 SHA1 SHA256 SHA384 SHA512 CONTAINS STRSTARTS
    STRENDS STRBEFORE STRAFTER LANGMATCHES STRLANG STRDT sameTerm BNODE IF REGEX SUBSTR REPLACE CONCAT COALESCE BOUND
    RAND NOW UUID STRUUID COUNT SUM MIN MAX AVG SAMPLE GROUP_CONCAT""".split(),  # noqa: SIM905
)
def test_a_function_takes_as_many_arguments_as_in_pyoxigraph(name):
    texts = [f"SELECT ({name}({', '.join(['?x'] * count)}) AS ?y) {{}}" for count in range(6)]
    assert list(map(is_valid_here, texts)) == list(map(is_valid_in_pyoxigraph, texts))


@needs_shared
@pytest.mark.parametrize("name", ["agg08", "agg09", "agg10", "agg11", "agg12"])
def test_the_w3c_negative_syntax_tests(name):
    with pytest.raises(QuerySyntaxError, match="GROUP BY"):
        translate((SHARED / "w3c" / "aggregation" / f"{name}.rq").read_text("utf-8"))
