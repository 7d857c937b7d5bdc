"""An installation of PostgreSQL on this machine."""

from __future__ import annotations

import os
import re
import shutil
import subprocess
import sysconfig
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from happi_pg.errors import WrongState

OLDEST_MAJOR = 15
_PACKAGED = "lib/postgresql/*/bin/pg_config"


@dataclass(frozen=True)
class Installation:
    major: int
    bindir: Path
    sharedir: Path
    pkglibdir: Path
    # The conda environment that holds it, and with it PL/Python's own Python.
    conda_prefix: Path | None = None

    @property
    def plpython(self) -> Path | None:
        return next(self.pkglibdir.glob("plpython3.*"), None)

    @property
    def python_version(self) -> str:
        """The version of the Python that PL/Python is linked to, such as 3.11."""
        linked = self.plpython and re.search(rb"libpython(3\.[0-9]+)", self.plpython.read_bytes())
        return linked[1].decode() if linked else sysconfig.get_python_version()

    @property
    def search_path(self) -> str:
        """A PATH that starts with PL/Python's own Python.

        PL/Python uses the standard library of the first Python on the PATH.
        """
        return f"{self.conda_prefix / 'bin'}{os.pathsep}{os.defpath}" if self.conda_prefix else os.defpath

    def check(self) -> None:
        if self.major < OLDEST_MAJOR:
            raise WrongState(f"PostgreSQL {self.major} is too old: happi needs {OLDEST_MAJOR} or later")
        if not self.plpython:
            if self.conda_prefix:
                hint = "Add the package postgresql-plpython from conda-forge to that environment."
            else:
                hint = f"On Debian or Ubuntu: apt-get install postgresql-plpython3-{self.major}"
            raise WrongState(f"PostgreSQL {self.major} in {self.bindir} has no PL/Python", hint=hint)


def of_pg_config(pg_config: Path | str) -> Installation:
    try:
        output = subprocess.run(
            [pg_config, "--version", "--bindir", "--sharedir", "--pkglibdir"],
            capture_output=True,
            text=True,
            check=True,
        ).stdout
        version, *folders = output.splitlines()
        bindir, sharedir, pkglibdir = map(Path, folders)
        conda_prefix = bindir.parent if (bindir.parent / "conda-meta").is_dir() else None
        return Installation(int(re.findall("[0-9]+", version)[0]), bindir, sharedir, pkglibdir, conda_prefix)
    except (OSError, subprocess.CalledProcessError, ValueError, IndexError) as error:
        raise WrongState(f"{pg_config} does not work as pg_config: {error}") from None


def find(pg_config: Path | str | None = None, *, major: int | None = None) -> Installation:
    """Finds the installation that `pg_config` or $PG_CONFIG names, or else the newest one that has PL/Python.

    If `major` is given, installations of other major versions are skipped.
    """
    named = pg_config or os.environ.get("PG_CONFIG")
    found = [of_pg_config(named)] if named else []
    if not found or major not in (None, found[0].major):
        for candidate in filter(None, [shutil.which("pg_config"), *Path("/usr").glob(_PACKAGED)]):
            with suppress(WrongState):
                found.append(of_pg_config(candidate))
    servers = [each for each in found if (each.bindir / "postgres").exists() and major in (None, each.major)]
    if not servers:
        raise WrongState(
            f"no PostgreSQL {major or f'{OLDEST_MAJOR} or later'} server is installed here",
            hint="Install it with PL/Python, or set PG_CONFIG to the path of its pg_config.",
        )
    best = max(servers, key=lambda each: (bool(each.plpython), each.major))
    best.check()
    return best
