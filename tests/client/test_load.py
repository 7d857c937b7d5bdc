import csv
import io
import json
import os
import pty
import signal
import subprocess
import sys
from functools import partial

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from psycopg.conninfo import make_conninfo

from tests.support.database import ONE_STOP, SHARED, happi, needs_shared, wait_until

CASES = json.loads((SHARED / "files" / "cases.json").read_text()) if SHARED.is_dir() else []
# What cases.json describes in words.
EXPECTED_WORDS = {
    "every fact is taken as certain": ["every fact is taken as certain"],
    "one triple repeats and counts as independent evidence": ["1 triple repeats and counts as independent evidence"],
    "names line 2, the score 718 and --scale": ["line 2", "718", "--scale"],
    "names line 2 and the value; loads nothing": ["line 2", "NaN"],
    "names line 3; loads nothing": ["line 3"],
    "says that the weights exceed 1 and names --score": ["exceed 1", "--score"],
}


def command(db, *options, graph="scratch.triples"):
    return ["load", *options, "--dsn", db.dsn, "--graph", graph]


def load(db, text, *options, **keywords):
    return happi(*command(db, "-", *options, **keywords), input=text)


def facts(db):
    return [list(row) for row in db.rows("SELECT subject, predicate, object, prob FROM triples ORDER BY id")]


@needs_shared
@pytest.mark.parametrize("case", CASES, ids=lambda case: " ".join([case["file"], *case["options"]]))
def test_published_layouts(db, case):
    result = happi(*command(db, SHARED / "files" / case["file"], *case["options"]))
    for word in EXPECTED_WORDS[case.get("error") or case["warns"]] if case.keys() & {"error", "warns"} else ():
        assert word in result.stderr
    if "error" in case:
        assert result.returncode == 1 and db.value("SELECT to_regclass('triples')") is None
    elif "rows" in case:
        assert sorted(facts(db)) == sorted(case["rows"])
    else:
        assert len(facts(db)) == case["count"] and all(fact in facts(db) for fact in case["includes"])


def test_an_error_leaves_the_graph_as_it_was(flights):
    before = facts(flights)
    result = load(flights, "a,p,b,0.5\n" * 50_000 + "a,p,b,2\n", "--replace")
    assert "standard input, line 50001: the score '2'" in result.stderr and facts(flights) == before


def test_an_interrupt_leaves_the_graph_as_it_was(flights):
    arguments = [sys.executable, "-m", "happi_pg", *command(flights, "-", "--replace")]
    # A shell starts a background job with SIGINT ignored, and its children inherit that.
    as_in_the_foreground = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(arguments, preexec_fn=as_in_the_foreground, **pipes) as process:
        process.stdin.write(b"a,p,b,0.5\n" * 100_000)
        wait_until(lambda: flights.rows("SELECT 1 FROM pg_stat_progress_copy WHERE tuples_processed > 0"))
        process.send_signal(signal.SIGINT)
        assert b"Traceback" not in process.communicate()[1]
    assert process.returncode == 1 and len(facts(flights)) == 5


def test_views_and_statistics_are_fresh_afterwards(flights):
    flights.run("SELECT happi_create_view('v', %s)", ONE_STOP)
    load(flights, "DEL\tA1\tMUN\t0.2\n", "--append")
    assert flights.value("SELECT max(prob) FROM v") == 0.6392
    assert flights.value("SELECT reltuples FROM pg_class WHERE oid = 'triples'::regclass") == 6


def test_warnings_about_dependent_facts(db):
    said = load(db, "a,p,b,0.5\nb,p,a,0.5\na,p,b,0.7\n").stderr
    assert "1 triple repeats" in said and "both directions" in said and "Loaded 3 facts" in said


def test_merging_repeats_counts_the_graphs_own_rows(db):
    load(db, "a,p,b,0.5\nc,p,d,0.9\n")
    load(db, "e,p,f,0.1\na,p,b,0.7\nc,p,d,0.2\ne,p,f,0.3\n", "--append", "--duplicates", "max")
    assert facts(db) == [["a", "p", "b", 0.7], ["c", "p", "d", 0.9], ["e", "p", "f", 0.3]]


@pytest.mark.parametrize("id_type", ["int", "serial"])
@pytest.mark.parametrize("duplicates", ["keep", "max"])
def test_an_attached_table_gets_ids(db, id_type, duplicates):
    db.run(f"""CREATE TABLE "T %s" ("N" {id_type} PRIMARY KEY, s int, p text, o text, "P%" real);
               INSERT INTO "T %s" VALUES (1, 1, 'p', 'a', 1), (2, 2, 'p', 'a', 1);
               SELECT happi_attach('"T %s"', 's', 'p', 'o', 'P%', 'N')""")
    options = "--append", "--duplicates", duplicates
    load(db, "3,p,a,0.5\n", *options, graph='scratch."T %s"')
    assert db.rows('SELECT * FROM "T %s" WHERE s = 3') == [(3, 3, "p", "a", 0.5)]
    assert "fact number 2" in load(db, "4,p,a,1\nx,p,a,1\n", *options, graph='scratch."T %s"').stderr


def test_skipped_rows_are_counted_and_placed(db):
    text = "s,p,o,prob\na,p,b,0.5\nb,p,,0.5\nc,p,d,\n"
    assert "--skip-bad" in load(db, text).stderr
    said = load(db, text, "--skip-bad", "--default-prob", "0.25").stderr
    assert "line 3: the object is empty" in said and "1 bad row skipped" in said
    assert facts(db) == [["a", "p", "b", 0.5], ["c", "p", "d", 0.25]]
    assert "from 0 to 1" in load(db, text, "--default-prob", "nan").stderr


@pytest.fixture
def as_tenant(db):
    """Loads as a role that may read and add only the facts about `mine`."""
    db.graph([("theirs", "p", "a", 0.5)])
    db.run("""CREATE ROLE tenant; GRANT USAGE ON SCHEMA scratch TO tenant; GRANT ALL ON triples TO tenant;
              ALTER TABLE triples ENABLE ROW LEVEL SECURITY;
              CREATE POLICY reading ON triples FOR SELECT USING (subject = 'mine');
              CREATE POLICY adding ON triples FOR INSERT WITH CHECK (subject = 'mine')""")
    dsn = make_conninfo(db.dsn, options="-c role=tenant")
    yield lambda text, *options: happi("load", "-", *options, "--dsn", dsn, "--graph", "scratch.triples", input=text)
    db.run("DROP OWNED BY tenant; DROP ROLE tenant")


def test_row_level_security_applies(db, as_tenant):
    assert "Loaded 2 facts" in as_tenant("mine,p,b,0.5\nmine,p,a,0.25\n").stderr
    assert "row-level security" in as_tenant("mine,p,c,1\ntheirs,p,c,1\n", "--append").stderr
    assert facts(db) == [["theirs", "p", "a", 0.5], ["mine", "p", "b", 0.5], ["mine", "p", "a", 0.25]]


@pytest.mark.parametrize(("options", "verb"), [("--replace", "DELETE"), ("--append --duplicates max", "UPDATE")])
def test_a_missing_policy_does_not_pass_unnoticed(db, as_tenant, options, verb):
    db.insert([("mine", "p", "a", 0.25)])
    assert f"policy for {verb}" in as_tenant("mine,p,a,0.75\n", *options.split()).stderr
    db.run(f"CREATE POLICY changing ON triples FOR {verb} USING (subject = 'mine')")
    as_tenant("mine,p,a,0.75\n", *options.split())
    assert facts(db) == [["theirs", "p", "a", 0.5], ["mine", "p", "a", 0.75]]


def test_ids_that_row_level_security_hides(db, as_tenant):
    db.run("ALTER TABLE triples ALTER id DROP IDENTITY")
    assert "identity column" in as_tenant("mine,p,a,1\n").stderr and len(facts(db)) == 1


TERMS = ["=1+1", "-2", "@x", "'quoted", 'a,b\n"c"', "\x1b[31mred\x9b", "[bold]x[/]", "é\u202e"]
ALL_OBJECTS = "SELECT ?o { ?s ?p ?o }"


@pytest.fixture
def asked(db):
    db.graph(("s", "p", term, 0.5) for term in TERMS)
    return ["query", ALL_OBJECTS, "--dsn", db.dsn, "--graph", "scratch.triples"]


def test_csv_and_json_read_back_exactly(asked):
    def column(*options):
        printed = happi(*asked, "--output", "csv", *options, text=False).stdout.decode()
        return sorted(row["o"] for row in csv.DictReader(io.StringIO(printed, newline="")))

    assert sorted(row["answer"]["o"] for row in json.loads(happi(*asked, "--output", "json").stdout)) == sorted(TERMS)
    assert column("--raw") == sorted(TERMS)
    assert {"'=1+1", "'@x", "-2"} < set(column())
    assert sorted(term.removeprefix("'") for term in column()) == sorted(TERMS)


def on_a_terminal(arguments):
    ours, theirs = pty.openpty()
    environment = {**os.environ, "TERM": "xterm"}
    with subprocess.Popen(
        [sys.executable, "-m", "happi_pg", *arguments], stdout=theirs, stderr=theirs, env=environment
    ):
        os.close(theirs)
        printed = b""
        with open(ours, "rb", buffering=0) as screen, pytest.raises(OSError):
            while True:
                printed += screen.read(4096)
    return printed.decode()


@pytest.mark.parametrize("style", ["table", "csv", "json"])
def test_terms_cannot_act_on_a_terminal(asked, style):
    printed = on_a_terminal([*asked, "--output", style])
    assert "[bold]x[/]" in printed and not any(code in printed for code in ("\x1b[31m", "\x9b", "\u202e"))


def test_parquet_loads_behind_a_progress_bar(db, tmp_path):
    pq.write_table(pa.table({"s": ["a"], "p": ["p"], "o": ["b"], "prob": [0.5]}), tmp_path / "a.parquet")
    on_a_terminal(command(db, str(tmp_path / "a.parquet")))
    assert facts(db) == [["a", "p", "b", 0.5]]


def test_a_terminal_gets_a_progress_bar(db, tmp_path):
    (tmp_path / "a.csv").write_text("a,p,b,1\n")
    printed = on_a_terminal(command(db, str(tmp_path / "a.csv")))
    assert "━" in printed and "Loaded 1 fact " in printed
