import os
import subprocess
import sys

import pytest

from tests.support.database import ROOT

# Each released version and its commit, oldest first.
RELEASES = {"0.1.0": "e20cb58", "0.2.0": "87d6cf5"}

needs_history = pytest.mark.skipif(not (ROOT / ".git").exists(), reason="releases are read from git's history")


def git(folder, *arguments):
    # Under a git hook, these variables would point every command at the hook's repository.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("GIT_")}
    done = subprocess.run(["git", "-C", folder, *arguments], env=environment, capture_output=True)
    assert done.returncode == 0, f"{done.stderr.decode()}A shallow clone needs: git fetch --unshallow"
    return done.stdout


def export(commit, folder):
    subprocess.run(["tar", "-x", "-C", folder], input=git(ROOT, "archive", commit), check=True)


def python_in(source, *arguments):
    """What Python prints when it finds happi_pg in that source folder."""
    command = [sys.executable, *map(str, arguments)]
    # It is run many times, so it may keep its bytecode.
    environment = os.environ | {"PYTHONPATH": str(source), "PYTHONDONTWRITEBYTECODE": ""}
    done = subprocess.run(command, cwd=source, env=environment, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def happi_of(source, *arguments):
    return python_in(source, "-m", "happi_pg", *arguments)
