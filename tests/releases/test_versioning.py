"""The server's code may differ from the last release only under a new version that has its upgrade script."""

import runpy
from pathlib import Path

import pytest

from happi_pg.client.cluster.install import _CLIENT_ONLY, _PURE_LIBRARIES
from tests.support.database import ROOT
from tests.support.releases import RELEASES, git, needs_history


def is_installed_in_the_server(path):
    top, *rest = Path(path).parts
    return top == "sql" or (top == "happi_pg" and set(rest).isdisjoint(_CLIENT_ONLY))


def server_changes(root, commit):
    """Whether committed or not."""
    paths = git(root, "diff", "-z", "--name-only", "--no-renames", commit, "--")
    paths += git(root, "ls-files", "-z", "--others", "--exclude-standard")
    pins = set(git(root, "show", f"{commit}:requirements.lock").decode().splitlines())
    pins ^= set((root / "requirements.lock").read_text().splitlines())
    return [
        *filter(is_installed_in_the_server, filter(None, paths.decode().split("\0"))),
        *sorted(pin for pin in pins if pin.partition("==")[0] in (*_PURE_LIBRARIES, "pyganak")),
    ]


def numbers(version):
    return tuple(map(int, version.split(".")))


def faults(root, releases):
    version = runpy.run_path(root / "happi_pg" / "__init__.py")["__version__"]
    last = max(releases, key=numbers)
    if numbers(version) <= numbers(last) and (changes := server_changes(root, releases[last])):
        yield f"raise __version__ above {last}, since these changed: {', '.join(changes)}"
    scripts = {path.stem for path in root.glob("sql/upgrades/*.sql")}
    for missing in sorted(releases.keys() - scripts - {version}):
        yield f"add sql/upgrades/{missing}.sql"
    for unlisted in sorted(scripts - releases.keys()):
        yield f"add {unlisted} to RELEASES"


@needs_history
def test_this_checkout():
    assert list(faults(ROOT, RELEASES)) == []


def write(root, files):
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(text)


def version_file(version):
    return {"happi_pg/__init__.py": f"__version__ = {version!r}"}


RAISE = "raise __version__ above 0.9.0, since these changed: "


@needs_history
@pytest.mark.parametrize(
    ("edits", "expected"),
    [
        ({}, []),
        ({"happi_pg/client/cli.py": "new", "README.md": "new", "requirements.lock": "sqlglot==1\nrich==2"}, []),
        ({"sql/a.sql": "new"}, [RAISE + "sql/a.sql"]),
        ({"happi_pg/server/a.py": "new"}, [RAISE + "happi_pg/server/a.py"]),
        ({"happi_pg/inference/added.pyx": "new"}, [RAISE + "happi_pg/inference/added.pyx"]),
        ({"requirements.lock": "sqlglot==2"}, [RAISE + "sqlglot==1, sqlglot==2"]),
        ({"sql/a.sql": "new", **version_file("0.10.0")}, ["add sql/upgrades/0.9.0.sql"]),
        ({"sql/a.sql": "new", "sql/upgrades/0.9.0.sql": "", **version_file("0.10.0")}, []),
        ({"sql/upgrades/0.9.0.sql": "", "sql/upgrades/1.0.sql": "", **version_file("1.1")}, ["add 1.0 to RELEASES"]),
    ],
)
def test_the_check_can_fail(tmp_path, edits, expected):
    released = {"sql/a.sql": "", "happi_pg/server/a.py": "", "requirements.lock": "sqlglot==1"}
    write(tmp_path, released | version_file("0.9.0"))
    git(tmp_path, "init")
    git(tmp_path, "add", ".")
    tree = git(tmp_path, "write-tree").decode().strip()
    write(tmp_path, edits)
    assert list(faults(tmp_path, {"0.9.0": tree})) == expected
