import re

from tests.support.database import ROOT


def test_the_cluster_is_at_the_top_of_the_volume_whatever_the_images_default():
    compose = (ROOT / "docker" / "compose.yaml").read_text()
    # Volumes in use have this name, and hold the cluster at their top.
    (mount,) = re.findall(r"^ +- data:(\S+)$", compose, re.MULTILINE)
    assert re.findall(r"^ +PGDATA: (\S+)$", compose, re.MULTILINE) == [mount]
    # The images declare volumes of their own there.
    assert not mount.startswith("/var/lib/postgresql")


def test_no_postmaster_is_pid_1():
    assert "\n    init: true\n" in (ROOT / "docker" / "compose.yaml").read_text()
    node, services = (ROOT / "docker" / "compose.citus.yaml").read_text().split("\nservices:\n")
    assert "\n  init: true\n" in node
    assert services.count("<<: *node") == len(re.findall(r"^  \w+:\n    ", services, re.MULTILINE))
