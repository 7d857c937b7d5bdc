"""Runs each page's examples in a new database.

A block of `sql` goes to psql, and a block of `text` right after it is what psql must print. In a
block of `console`, each `$` line runs in a shell and must print the lines below it.
"""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
from psycopg.conninfo import conninfo_to_dict

from tests.support.database import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLE = re.compile(r"^```(sql|console)\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.MULTILINE | re.DOTALL)
COMMAND = re.compile(r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", re.MULTILINE)


def tidied(text):
    return "\n".join(line.rstrip() for line in text.splitlines()).strip("\n")


def runner(dsn, folder):
    parts = conninfo_to_dict(dsn)
    environment = os.environ | {"PGHOST": parts["host"], "PGUSER": parts["user"], "PGDATABASE": parts["dbname"]}
    environment["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{environment['PATH']}"

    def run(command, script=None):
        done = subprocess.run(
            ["bash", "-c", command],
            input=script,
            cwd=folder,
            env=environment,
            encoding="utf-8",
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )
        assert done.returncode == 0, done.stdout
        return tidied(done.stdout)

    return run


PSQL = "PGCLIENTENCODING=UTF8 psql -Xq -v ON_ERROR_STOP=1 -P footer=off"


@pytest.mark.parametrize("page", [page for page in PAGES if EXAMPLE.search(page.read_text())], ids=lambda p: p.name)
def test_examples(page, new_database, tmp_path):
    run = runner(new_database().dsn, tmp_path)
    for language, code, shown in EXAMPLE.findall(page.read_text()):
        if language == "sql":
            printed = run(PSQL, code)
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
