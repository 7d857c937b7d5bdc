import importlib.metadata
import os
import pwd
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from happi_pg.client.cluster import install, postgres
from happi_pg.client.cluster.private import Cluster
from happi_pg.client.cluster.relocation import relocate
from happi_pg.errors import WrongState
from tests.support.database import ROOT, Database, happi, scratch_folder


def test_only_its_owner_can_reach_the_cluster(cluster, db):
    assert db.value("SHOW listen_addresses") == ""
    assert cluster.socket_folder.stat().st_mode & 0o777 == 0o700
    assert Path(db.value("SELECT setting FROM pg_config WHERE name = 'PKGLIBDIR'")).is_relative_to(cluster.folder)


def test_start_stop_and_start_again_in_an_awkward_folder():
    with scratch_folder() as parent:
        folder = parent / ("it's a long, odd name " * 4).strip()
        try:
            started = happi("start", "--data-dir", folder)
            (dsn,) = started.stdout.splitlines()
            with Database(dsn) as db:
                db.graph([("a", "b", "c", 0.5)])
            assert happi("start", "--data-dir", folder).stdout == started.stdout
            assert "Stopped" in happi("stop", "--data-dir", folder).stderr
            assert "No private cluster" in happi("stop", "--data-dir", folder).stderr
            asked = happi("psql", "--data-dir", folder, "-XAtc", "SELECT happi_prob('ASK { ?s ?p ?o }')")
            assert asked.stdout == "0.5\n"
        finally:
            Cluster(folder).stop()


def test_another_cluster_is_never_touched(cluster):
    assert "not one of happi's private clusters" in happi("start", "--data-dir", cluster.data).stderr
    happi("stop", "--data-dir", cluster.data)
    assert cluster.is_running()


def large_test_libraries(folder, names):
    if folder != sysconfig.get_path("purelib"):
        return []
    large = ("mypy", "pyarrow", "selenium", "hypothesis", "rdflib", "pip", "numpy", "matplotlib", "fontTools", "PIL")
    large += ("polars", "_polars", "pandas", "django", "sqlalchemy", "setuptools", "_pytest", "openpyxl", "trio")
    return [name for name in names if name.startswith(large)]


@pytest.mark.skipif(os.geteuid() != 0, reason="without root, every other test already runs as an ordinary user")
def test_an_ordinary_user_needs_no_rights():
    python = Path(sys.executable).resolve()
    if not all(folder.stat().st_mode & 0o001 for folder in python.parents):
        pytest.skip("other users cannot run this Python")
    nobody = pwd.getpwnam("nobody")
    with scratch_folder() as home:
        for name in ("happi_pg", "sql"):
            shutil.copytree(ROOT / name, home / name)
        shutil.copytree(sysconfig.get_path("purelib"), home / "libraries", ignore=large_test_libraries)
        os.chown(home, nobody.pw_uid, nobody.pw_gid)

        def as_nobody(command):
            environment = {"HOME": str(home), "PYTHONPATH": str(home / "libraries"), "PATH": os.defpath}
            environment["PG_CONFIG"] = os.environ.get("PG_CONFIG", "")
            return subprocess.run(
                [python, "-m", "happi_pg", command],
                user=nobody.pw_uid,
                group=nobody.pw_gid,
                extra_groups=[],
                cwd=home,
                env=environment,
                capture_output=True,
                text=True,
            )

        try:
            assert "0.564" in as_nobody("demo").stdout
            assert "Run this with sudo" in as_nobody("install").stderr
        finally:
            as_nobody("stop")


def test_installing_goes_on_without_ganak(cluster, monkeypatch, tmp_path):
    version_of = importlib.metadata.version
    monkeypatch.setattr(importlib.metadata, "version", lambda name: version_of(name.replace("pyganak", "absent")))
    server = relocate(cluster.system, tmp_path)
    install.install(server)
    assert install.is_current(server) and not list(install.python_folder(server).glob("pyganak*"))


def conda_environment(prefix):
    """Its server only prints the folders that it would use. Like conda's, it holds them as padded C strings."""
    for name in ("conda-meta", "bin", "lib", "share/extension"):
        (prefix / name).mkdir(parents=True)
    padding = "\0" * (256 - len(str(prefix)))
    strings = "".join(f"{prefix}/{name}{padding}" for name in ("share", "share/zoneinfo", "lib"))
    programs = {
        "postgres": f"tail -n 1 \"$0\" | tr -s '\\0' '\\n'; exit\n{'#' * 200}\n\0{strings}",
        "pg_config": f"printf '%s\\n' 'PostgreSQL 99.1' {prefix}/bin {prefix}/share {prefix}/lib",
    }
    for name, text in programs.items():
        (prefix / "bin" / name).write_text(f"#!/bin/sh\n{text}")
        (prefix / "bin" / name).chmod(0o755)
    return postgres.of_pg_config(prefix / "bin/pg_config")


def test_a_server_from_conda_uses_the_private_folders_even_after_a_move(tmp_path):
    prefix = tmp_path / "env"
    system = conda_environment(prefix)
    before = {path: path.stat().st_mtime_ns for path in prefix.rglob("*")}
    for root in (tmp_path / "first", tmp_path / "second"):
        private = relocate(system, root)
        copy = private.bindir / "postgres"
        folders = subprocess.check_output([copy], text=True).split()
        assert folders == [str(private.sharedir), f"{prefix}/share/zoneinfo", str(private.pkglibdir)]
        assert copy.stat().st_size == (system.bindir / "postgres").stat().st_size
        root.rename(tmp_path / "second")
    assert before == {path: path.stat().st_mtime_ns for path in prefix.rglob("*")}
    with pytest.raises(WrongState, match="no room for a path"):
        relocate(system, tmp_path / ("long" * 60))


def test_a_cluster_still_opens_when_pg_config_names_another_version(cluster, monkeypatch, tmp_path):
    own = cluster.system
    conda_environment(tmp_path)
    monkeypatch.setenv("PG_CONFIG", str(tmp_path / "bin/pg_config"))
    monkeypatch.setenv("PATH", str(own.bindir))
    assert cluster.system == own
