import importlib.metadata
import os
import pwd
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from happi_pg.client.cluster import install
from happi_pg.client.cluster.private import Cluster
from happi_pg.client.cluster.relocation import relocate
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


@pytest.mark.skipif(os.geteuid() != 0, reason="without root, every other test already runs as an ordinary user")
def test_an_ordinary_user_needs_no_rights():
    python = Path(sys.executable).resolve()
    if not all(folder.stat().st_mode & 0o001 for folder in python.parents):
        pytest.skip("other users cannot run this Python")
    nobody = pwd.getpwnam("nobody")
    with scratch_folder() as home:
        for name in ("happi_pg", "sql"):
            shutil.copytree(ROOT / name, home / name)
        shutil.copytree(sysconfig.get_path("purelib"), home / "libraries", ignore=shutil.ignore_patterns("mypy*"))
        os.chown(home, nobody.pw_uid, nobody.pw_gid)

        def as_nobody(command):
            environment = {"HOME": str(home), "PYTHONPATH": str(home / "libraries"), "PATH": os.defpath}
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
