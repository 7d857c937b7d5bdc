"""The extension's control file and scripts, assembled from sql/core/ and then sql/extension/.

Files named *.once.sql run only in CREATE EXTENSION. All others can be run again, and are on every
update, so nothing but a change to a type or a table is ever written twice. Such a change goes into
upgrades/VERSION.sql too, where VERSION is the last one without it. Every earlier version has such
a file, if only an empty one.
"""

from pathlib import Path

import happi_pg

_PACKAGE = Path(happi_pg.__file__).parent
# A wheel carries sql/ inside the package; a checkout has it alongside.
_FOLDER = _PACKAGE / "sql" if (_PACKAGE / "sql").is_dir() else _PACKAGE.parent / "sql"
_GUARD = '\\echo Use "CREATE EXTENSION happi CASCADE" to load this file. \\quit\n'


def _script(parts: list[Path], texts: dict[Path, str]) -> str:
    return "\n".join([_GUARD, *(texts[part] for part in parts)])


def _parts_of(folder: str) -> list[Path]:
    """In the order in which they run, which the numbers in their paths give."""
    return sorted((_FOLDER / folder).glob("*/*.sql"))


def core_script(*, is_new: bool = True) -> str:
    """What needs neither PL/Python nor a superuser. Any role that may create a schema can run it."""
    parts = [part for part in _parts_of("core") if is_new or not part.name.endswith(".once.sql")]
    return "\n".join(part.read_text("utf-8") for part in parts).replace("@version@", happi_pg.__version__)


def extension_files() -> dict[str, str]:
    """Each file's name and text."""
    version = happi_pg.__version__
    parts = [*_parts_of("core"), *_parts_of("extension")]
    repeatable = [part for part in parts if not part.name.endswith(".once.sql")]
    upgrades = sorted(_FOLDER.glob("upgrades/*.sql"), key=lambda path: list(map(int, path.stem.split("."))))
    texts = {path: path.read_text("utf-8") for path in parts + upgrades}
    files = {f"happi--{version}.sql": _script(parts, texts)}
    for place, upgrade in enumerate(upgrades):
        files[f"happi--{upgrade.stem}--{version}.sql"] = _script(upgrades[place:] + repeatable, texts)
    # Last, so that the default version never lacks its scripts.
    files["happi.control"] = (_FOLDER / "extension" / "happi.control").read_text("utf-8")
    return {name: text.replace("@version@", version) for name, text in files.items()}
