import re

from tests.support.database import ROOT


def test_a_wheel_gets_every_package():
    # setuptools cannot both find the packages and take happi_pg.sql from a folder outside them.
    (listing,) = re.findall(r"^packages = \[(.*?)\]", (ROOT / "pyproject.toml").read_text(), re.MULTILINE | re.DOTALL)
    found = {".".join(path.parent.relative_to(ROOT).parts) for path in ROOT.glob("happi_pg/**/*.py")}
    assert set(re.findall(r'"(.*?)"', listing)) == found | {"happi_pg.sql", "happi_pg.client.explorer.static"}
