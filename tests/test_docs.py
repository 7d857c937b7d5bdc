"""Runs each page's examples in a new database.

A block of `sql` goes to psql, and a block of `text` right after it is what psql must print. In a
block of `console`, each `$` line runs in a shell and must print the lines below it.
"""

import os
import re
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest
from psycopg.conninfo import conninfo_to_dict

from tests.support.database import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLE = re.compile(r"^```(sql|console)\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.MULTILINE | re.DOTALL)
COMMAND = re.compile(r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", re.MULTILINE)


def tidied(text):
    return "\n".join(line.rstrip() for line in text.splitlines()).strip("\n")


def environment_for(dsn):
    parts = conninfo_to_dict(dsn)
    environment = os.environ | {"PGHOST": parts["host"], "PGUSER": parts["user"], "PGDATABASE": parts["dbname"]}
    environment["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{environment['PATH']}"
    return environment


def runner(dsn, folder):
    environment = environment_for(dsn)

    def run(command):
        done = subprocess.run(
            ["bash", "-c", command],
            cwd=folder,
            env=environment,
            encoding="utf-8",
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )
        assert done.returncode == 0, done.stdout
        return tidied(done.stdout)

    return run


PSQL = ["psql", "-Xq", "-v", "ON_ERROR_STOP=1", "-P", "footer=off"]
END_OF_BLOCK = "-- the block ends here"


@contextmanager
def psql_session(dsn, folder):
    """A new connection must import the compiler, so a page has one. Each block starts from a reset session."""
    environment = environment_for(dsn) | {"PGCLIENTENCODING": "UTF8"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(PSQL, cwd=folder, env=environment, encoding="utf-8", **pipes) as psql:

        def run(block):
            print(block, ";", "DISCARD ALL;", f"\\echo '{END_OF_BLOCK}'", sep="\n", file=psql.stdin, flush=True)
            printed = ""
            while (line := psql.stdout.readline()) != f"{END_OF_BLOCK}\n":
                assert line, f"psql has failed:\n{printed}"
                printed += line
            return tidied(printed)

        yield run


@pytest.mark.parametrize("page", [page for page in PAGES if EXAMPLE.search(page.read_text())], ids=lambda p: p.name)
def test_examples(page, new_database, tmp_path):
    dsn = new_database().dsn
    run = runner(dsn, tmp_path)
    with psql_session(dsn, tmp_path) as run_in_psql:
        for language, code, shown in EXAMPLE.findall(page.read_text()):
            if language == "sql":
                printed = run_in_psql(code)
                assert not shown or printed == tidied(shown), code
            else:
                for command, expected in COMMAND.findall(code):
                    assert run(command) == tidied(expected), command


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings], anchor


def test_the_reference_names_every_function(db):
    reference = (ROOT / "docs" / "sql.md").read_text()
    names = db.rows("SELECT DISTINCT proname FROM pg_proc WHERE proname LIKE 'happi\\_%'")
    assert [name for (name,) in names if f"`{name}(" not in reference] == []
