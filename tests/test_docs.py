"""Runs each page's examples in a new database.

A block of `sql` goes to psql, and a block of `text` right after it is what psql must print. In a
block of `console`, each `$` line runs in a shell and must print the lines below it. A page's blocks of
`python` run as one program, and a block of `text` is again what the one before it must print.
"""

import functools
import json
import os
import re
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
from psycopg.conninfo import conninfo_to_dict

import happi_pg
from tests.support.database import ROOT
from tests.support.hosts import as_ordinary_role

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLE = re.compile(r"^```(sql|console|python)\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.MULTILINE | re.DOTALL)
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


def until_end_of_block(process):
    printed = ""
    while (line := process.stdout.readline()) != f"{END_OF_BLOCK}\n":
        assert line, f"{process.args[0]} has failed:\n{printed}"
        printed += line
    return tidied(printed)


@contextmanager
def psql_session(dsn, folder):
    """A new connection must import the compiler, so a page has one. Each block starts from a reset session."""
    environment = environment_for(dsn) | {"PGCLIENTENCODING": "UTF8"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(PSQL, cwd=folder, env=environment, encoding="utf-8", **pipes) as psql:

        def run(block):
            print(block, ";", "DISCARD ALL;", f"\\echo '{END_OF_BLOCK}'", sep="\n", file=psql.stdin, flush=True)
            return until_end_of_block(psql)

        yield run


PYTHON = f"""
import json, sys
names = {{"__name__": "__main__"}}
for line in sys.stdin:
    exec(json.loads(line), names)
    print({END_OF_BLOCK!r})
"""


@contextmanager
def python_session(dsn, folder):
    """Python starts only if the page has a block for it."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with ExitStack() as stack:

        @functools.cache
        def python():
            command = [sys.executable, "-u", "-c", PYTHON]
            return stack.enter_context(
                subprocess.Popen(command, cwd=folder, env=environment_for(dsn), encoding="utf-8", **pipes)
            )

        def run(block):
            print(json.dumps(block), file=python().stdin, flush=True)
            return until_end_of_block(python())

        yield run


def test_the_library_needs_no_extension_for_its_examples(new_database, tmp_path):
    for page in (ROOT / "README.md", ROOT / "docs" / "python.md"):
        with python_session(as_ordinary_role(new_database(extension=False)), tmp_path) as run_in_python:
            for language, code, shown in EXAMPLE.findall(page.read_text()):
                assert language != "python" or run_in_python(code) == tidied(shown), code


@pytest.mark.parametrize("page", [page for page in PAGES if EXAMPLE.search(page.read_text())], ids=lambda p: p.name)
def test_examples(page, new_database, tmp_path):
    dsn = new_database().dsn
    run = runner(dsn, tmp_path)
    with psql_session(dsn, tmp_path) as run_in_psql, python_session(dsn, tmp_path) as run_in_python:
        for language, code, shown in EXAMPLE.findall(page.read_text()):
            if language == "sql":
                printed = run_in_psql(code)
                assert not shown or printed == tidied(shown), code
            elif language == "python":
                printed = run_in_python(code)
                assert printed == tidied(shown), code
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


def test_the_librarys_page_names_every_method():
    page = (ROOT / "docs" / "python.md").read_text()
    assert [name for name in vars(happi_pg.Database) if not name.startswith("_") and f"`db.{name}" not in page] == []
