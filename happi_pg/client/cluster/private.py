"""The private cluster: the system's PostgreSQL binaries, a folder of its own, and no TCP port."""

from __future__ import annotations

import fcntl
import hashlib
import json
import os
import pwd
import shlex
import shutil
import stat
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import psycopg
from psycopg.conninfo import make_conninfo

import happi_pg
from happi_pg.client import terminal
from happi_pg.client.cluster import install, postgres
from happi_pg.client.cluster.postgres import Installation
from happi_pg.client.cluster.relocation import relocate
from happi_pg.errors import NotPermitted, WrongState

_FORMAT = 1
_MARKER = "happi-cluster.json"
_PORT = 5432  # only part of the socket's name
_LONGEST_SOCKET_FOLDER = 85
_DATABASE = "happi"
_SETTINGS = """
happi.answer_timeout = '1s'
happi.epsilon = 0
"""


def default_folder() -> Path:
    if named := os.environ.get("HAPPI_DATA_DIR"):
        return Path(named)
    if os.geteuid() == 0:
        # The server runs as another user, who cannot enter root's home.
        return Path("/var/lib/happi")
    return Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local" / "share", "happi")


def _server_account() -> pwd.struct_passwd | None:
    """Returns the account that the server must run as, or None for the current one.

    PostgreSQL refuses to run as root.
    """
    if os.geteuid() != 0:
        return None
    try:
        return pwd.getpwnam("postgres")
    except KeyError:
        raise WrongState(
            'PostgreSQL cannot run as root, and there is no user "postgres" to run it as',
            hint="Run happi as an ordinary user, or add that user: useradd --system postgres",
        ) from None


class Cluster:
    def __init__(self, folder: Path | None = None) -> None:
        self.folder = (folder or default_folder()).expanduser().resolve()
        self.data = self.folder / "data"
        self.log = self.data / "server.log"
        self.socket_folder = self.folder / "socket"
        # A socket's path is limited to about 100 bytes, and the setting is a list.
        if len(os.fsencode(self.socket_folder)) > _LONGEST_SOCKET_FOLDER or set(',"') & set(str(self.folder)):
            self.socket_folder = Path("/tmp", "happi-" + hashlib.sha256(os.fsencode(self.folder)).hexdigest()[:16])
        self._account = _server_account()

    @property
    def dsn(self) -> str:
        return make_conninfo(host=str(self.socket_folder), port=_PORT, user="postgres", dbname=_DATABASE)

    @property
    def system(self) -> Installation:
        version_file = self.data / "PG_VERSION"
        return postgres.find(major=int(version_file.read_text()) if version_file.exists() else None)

    def start(self) -> None:
        """Makes, updates and starts the cluster, as far as each is needed."""
        with self._folder_locked():
            system = self.system
            self._check_reachable(system.bindir, "Install PostgreSQL elsewhere, such as under /opt.")
            private = relocate(system, self.folder / f"postgresql-{system.major}")
            if not install.is_current(private):
                install.install(private)
                # Up to 0.2.0, a failed start left conda's server running on the system's folders.
                if self.is_running() and not self._uses_private_folders():
                    self.stop()
            if not self.data.exists():
                self._initialise(system)
            if not self.is_running():
                self._launch(system, private)
            self._prepare_database()

    def stop(self, mode: str = "fast") -> bool:
        """Stops the server, and returns whether it was running."""
        if not self.is_running():
            return False
        self.run_tool(self.system, "pg_ctl", "stop", "-D", self.data, "-m", mode, "-w")
        if self.socket_folder.parent != self.folder:
            shutil.rmtree(self.socket_folder, ignore_errors=True)
        return True

    def is_running(self) -> bool:
        if not ((self.folder / _MARKER).exists() and (self.data / "postmaster.pid").exists()):
            return False
        # Outside the `try`: that its programs cannot be found does not mean that the server has stopped.
        system = self.system
        try:
            self.run_tool(system, "pg_ctl", "status", "-D", self.data)
        except WrongState:
            return False
        # After a crash or a reboot, the recorded process id may belong to anything.
        return psycopg.pq.PGconn.ping(self.direct_dsn().encode()) != psycopg.pq.Ping.NO_RESPONSE

    def run_tool(self, system: Installation, tool: str, *arguments: str | Path) -> None:
        """Runs one of PostgreSQL's programs as the server's user."""
        account = self._account
        result = subprocess.run(
            [system.bindir / tool, *arguments],
            # No PG* variable may point the tool at another cluster, nor PATH PL/Python at another Python.
            # Nor may that Python write into its own installation.
            env={"PATH": system.search_path, "LC_ALL": "C", "PYTHONDONTWRITEBYTECODE": "1"},
            cwd="/",
            user=account and account.pw_uid,
            group=account and account.pw_gid,
            extra_groups=[] if account else None,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
        )
        if result.returncode:
            raise WrongState(
                f"{tool} failed: {' '.join(result.stderr.split())}",
                hint=f"The server's log is {self.log}." if self.log.exists() else None,
            )

    @contextmanager
    def _folder_locked(self) -> Iterator[None]:
        """Creates the cluster's folder if need be, and locks it.

        Refuses a folder that holds anything but a happi cluster.
        """
        marker = self.folder / _MARKER
        umask = os.umask(0o022)
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            if any(self.folder.iterdir()) and not marker.exists():
                raise WrongState(
                    f"{self.folder} is not empty and is not one of happi's private clusters",
                    hint="Pass a new or empty folder as --data-dir.",
                )
            if self._account:
                self.folder.chmod(stat.S_IMODE(self.folder.stat().st_mode) | 0o011)
            self._check_reachable(self.folder, "Choose a --data-dir elsewhere, such as under /var/lib.")
            with marker.open("a+") as lock:
                fcntl.flock(lock, fcntl.LOCK_EX)
                lock.seek(0)
                if not (recorded := lock.read()):
                    print(json.dumps({"format": _FORMAT}), file=lock, flush=True)
                elif json.loads(recorded)["format"] > _FORMAT:
                    raise WrongState(f"the cluster in {self.folder} was made by a newer version of happi")
                yield
        finally:
            os.umask(umask)

    def _check_reachable(self, folder: Path, hint: str) -> None:
        """Checks that the server's account may enter the folder and all its parents."""
        if not self._account:
            return
        for parent in (folder, *folder.parents):
            status = parent.stat()
            if status.st_uid == self._account.pw_uid:
                may_enter = stat.S_IXUSR
            elif status.st_gid == self._account.pw_gid:
                may_enter = stat.S_IXGRP
            else:
                may_enter = stat.S_IXOTH
            if not status.st_mode & may_enter:
                raise NotPermitted(
                    f'for root the server runs as the user "postgres", who cannot enter {parent}',
                    hint=hint,
                )

    def make_private_folder(self, path: Path) -> None:
        owner = self._account.pw_uid if self._account else os.geteuid()
        if not os.path.lexists(path):
            path.mkdir(mode=0o700)
            if self._account:
                os.chown(path, owner, self._account.pw_gid)
        status = path.lstat()
        if not stat.S_ISDIR(status.st_mode) or status.st_uid != owner or status.st_mode & 0o077:
            raise NotPermitted(f"{path} is not a folder that only the cluster's owner can enter")

    def _initialise(self, system: Installation) -> None:
        terminal.say(f"Making a private PostgreSQL {system.major} cluster in {self.folder}")
        # Made aside, so that an interrupted first start leaves nothing that looks like a cluster.
        fresh = self.folder / "data.new"
        shutil.rmtree(fresh, ignore_errors=True)
        self.make_private_folder(fresh)
        options = ["--username=postgres", "--auth-local=trust", "--auth-host=reject", "--encoding=UTF8"]
        self.run_tool(system, "initdb", "-D", fresh, "--locale=C", *options)
        with (fresh / "postgresql.conf").open("a") as settings:
            settings.write(_SETTINGS)
        fresh.rename(self.data)

    def _launch(self, system: Installation, private: Installation) -> None:
        self.make_private_folder(self.socket_folder)
        # On the command line, where no edit of the settings files can open the cluster to others.
        options = [
            "-h",
            "",
            "-p",
            str(_PORT),
            "-k",
            str(self.socket_folder),
            "--unix_socket_permissions=0700",
        ]
        binary = private.bindir / "postgres"
        self.run_tool(system, "pg_ctl", "start", "-w", "-D", self.data, "-l", self.log, "-p", binary,
                      "-o", shlex.join(options))  # fmt: skip

    def direct_dsn(self, database: str = _DATABASE) -> str:
        """A DSN that no PG* variable can redirect."""
        return make_conninfo(self.dsn, dbname=database, hostaddr="")

    def _uses_private_folders(self) -> bool:
        with psycopg.connect(self.direct_dsn("postgres")) as connection:
            folders = connection.execute("SELECT setting FROM pg_config WHERE name IN ('SHAREDIR', 'PKGLIBDIR')")
            return all(Path(folder).is_relative_to(self.folder) for (folder,) in folders)

    def _prepare_database(self) -> None:
        with psycopg.connect(self.direct_dsn("postgres"), autocommit=True) as connection:
            if not connection.execute("SELECT FROM pg_database WHERE datname = %s", [_DATABASE]).rowcount:
                connection.execute(f"CREATE DATABASE {_DATABASE}")
        with psycopg.connect(self.direct_dsn(), autocommit=True) as connection:
            found = connection.execute("SELECT extversion FROM pg_extension WHERE extname = 'happi'").fetchone()
            if (
                not found
                and not connection.execute("SELECT FROM pg_available_extensions WHERE name = 'happi'").rowcount
            ):
                raise WrongState(
                    f"the PostgreSQL in {self.system.bindir} looks for extensions only in its own folders",
                    hint='Run "happi install" to put the extension there, then start the cluster again.',
                )
            if found != (happi_pg.__version__,):
                connection.execute("ALTER EXTENSION happi UPDATE" if found else "CREATE EXTENSION happi CASCADE")
