"""An installation of PostgreSQL on this machine."""

from __future__ import annotations

import os
import re
import shutil
import subprocess
import sysconfig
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

    @property
    def plpython(self) -> Path | None:
        return next(self.pkglibdir.glob("plpython3.*"), None)

    @property
    def python_version(self) -> str:
        """That of the Python that PL/Python is linked to, such as 3.11."""
        linked = self.plpython and re.search(rb"libpython(3\.[0-9]+)", self.plpython.read_bytes())
        return linked[1].decode() if linked else sysconfig.get_python_version()

    def check(self) -> None:
        if self.major < OLDEST_MAJOR:
            raise WrongState(f"PostgreSQL {self.major} is too old: happi needs {OLDEST_MAJOR} or later")
        if not self.plpython:
            raise WrongState(
                f"PostgreSQL {self.major} in {self.bindir} has no PL/Python",
                hint=f"On Debian or Ubuntu: apt-get install postgresql-plpython3-{self.major}",
            )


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
        return Installation(int(re.findall("[0-9]+", version)[0]), bindir, sharedir, pkglibdir)
    except (OSError, subprocess.CalledProcessError, ValueError, IndexError) as error:
        raise WrongState(f"{pg_config} does not work as pg_config: {error}") from None


def find(pg_config: Path | str | None = None, *, major: int | None = None) -> Installation:
    """The one named, or else the newest that has PL/Python."""
    named = pg_config or os.environ.get("PG_CONFIG")
    candidates = [named] if named else [shutil.which("pg_config"), *Path("/usr").glob(_PACKAGED)]
    found = []
    for candidate in filter(None, candidates):
        try:
            found.append(of_pg_config(candidate))
        except WrongState:
            if named:
                raise
    servers = [each for each in found if (each.bindir / "postgres").exists() and major in (None, each.major)]
    if not servers:
        raise WrongState(
            f"no PostgreSQL {major or f'{OLDEST_MAJOR} or later'} server is installed here",
            hint="Install it with PL/Python, or set PG_CONFIG to the path of its pg_config.",
        )
    best = max(servers, key=lambda each: (bool(each.plpython), each.major))
    best.check()
    return best
