"""When ./run installs a compiler and builds the kernel. Stand-ins take the place of apt-get, pip and the compiler."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.support.database import ROOT

STAND_INS = """
source ./run
find_python() { echo "$PYTHON"; }
apt-get() { :; }
apt_install() { echo "install $*"; [ -e may_install ] || fail "no rights"; touch compiler; }
make_environment() {
    echo build
    mkdir -p .venv/bin && ln -sf "$1" .venv/bin/python
    if [ -e compiler ] && [ ! -e broken ]; then touch happi_pg/a/b/fast.abi3.so; fi
}
stand_in_cc() { [ -e compiler ]; }
CC=stand_in_cc
ensure_environment
"""
INSTALL = "install gcc libc6-dev python3-dev"


@pytest.fixture
def checkout(tmp_path):
    folder = tmp_path / "a checkout"
    (folder / "happi_pg/a/b").mkdir(parents=True)
    (folder / "happi_pg/a/b/fast.pyx").touch()
    for name in ("run", "requirements.lock", "pyproject.toml"):
        shutil.copy(ROOT / name, folder)
    return folder


def steps(checkout):
    environment = os.environ | {"PYTHON": sys.executable}
    done = subprocess.run(["bash", "-c", STAND_INS], cwd=checkout, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


def test_an_environment_made_without_the_kernel_gains_it(checkout):
    (checkout / "may_install").touch()
    (checkout / ".venv").mkdir()
    (checkout / ".venv/stamp").write_text("1234 5678\n")
    assert [steps(checkout), steps(checkout)] == [[INSTALL, "build"], []]
    (checkout / "happi_pg/a/b/fast.abi3.so").unlink()
    assert [steps(checkout), steps(checkout)] == [["build"], []]


def test_without_rights_it_asks_once_and_builds_when_a_compiler_comes(checkout):
    assert [steps(checkout), steps(checkout)] == [[INSTALL, "build"], []]
    (checkout / "compiler").touch()
    assert [steps(checkout), steps(checkout)] == [["build"], []]


def test_a_kernel_of_older_source_is_not_kept(checkout):
    (checkout / "compiler").touch()
    assert steps(checkout) == ["build"]
    (checkout / "happi_pg/a/b/fast.pyx").write_text("changed")
    (checkout / "broken").touch()
    assert [steps(checkout), steps(checkout)] == [["build"], []] and not list(checkout.rglob("*.so"))
