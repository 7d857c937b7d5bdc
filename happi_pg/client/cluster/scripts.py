"""The extension's control file and scripts, assembled from sql/core/ and then sql/extension/.

Files named *.once.sql run only in CREATE EXTENSION. All others can be run again, and are on every
update, so nothing but a change to a type or a table is ever written twice. Such a change goes into
upgrades/VERSION.sql too, where VERSION is the last one without it. Every earlier version has such
a file, if only an empty one. A change to the core's goes into upgrades/core/VERSION.sql instead,
which upgrades a core schema too.
"""

from pathlib import Path

import happi_pg
from happi_pg.client.driver.installation import version_key

_PACKAGE = Path(happi_pg.__file__).parent
# A wheel carries sql/ inside the package; a checkout has it alongside.
_FOLDER = _PACKAGE / "sql" if (_PACKAGE / "sql").is_dir() else _PACKAGE.parent / "sql"
_GUARD = '\\echo Use "CREATE EXTENSION happi CASCADE" to load this file. \\quit\n'


def _joined(parts: list[Path]) -> str:
    return "\n".join(part.read_text("utf-8") for part in parts).replace("@version@", happi_pg.__version__)


def _parts_of(folder: str) -> list[Path]:
    """In the order in which they run, which the numbers in their paths give."""
    return sorted((_FOLDER / folder).glob("*/*.sql"))


def _repeatable(parts: list[Path]) -> list[Path]:
    return [part for part in parts if not part.name.endswith(".once.sql")]


def _upgrades_from(version: str, *folders: str) -> list[Path]:
    """In the order of their versions, and then of the folders."""
    paths = [path for folder in folders for path in (_FOLDER / folder).glob("*.sql")]
    later = [path for path in paths if version_key(path.stem) >= version_key(version)]
    return sorted(later, key=lambda path: version_key(path.stem))


def core_script(installed_version: str | None = None) -> str:
    """Installs or upgrades what needs neither PL/Python nor a superuser."""
    parts = _parts_of("core")
    if installed_version is not None:
        parts = _upgrades_from(installed_version, "upgrades/core") + _repeatable(parts)
    return _joined(parts)


def extension_files() -> dict[str, str]:
    """Each file's name and text."""
    version = happi_pg.__version__
    set_aside, *extension = _parts_of("extension")
    parts = [set_aside, *_parts_of("core"), *extension]
    files = {f"happi--{version}.sql": _GUARD + _joined(parts)}
    for upgrade in _upgrades_from("0", "upgrades"):
        steps = _upgrades_from(upgrade.stem, "upgrades/core", "upgrades")
        files[f"happi--{upgrade.stem}--{version}.sql"] = _GUARD + _joined(steps + _repeatable(parts))
    # Last, so that the default version never lacks its scripts.
    files["happi.control"] = _joined([_FOLDER / "extension" / "happi.control"])
    return files
