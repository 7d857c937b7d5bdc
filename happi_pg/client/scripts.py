"""The extension's control file and scripts, assembled from sql/."""

from pathlib import Path

import happi_pg

_PACKAGE = Path(happi_pg.__file__).parent
# A wheel carries sql/ inside the package; a checkout has it alongside.
SQL_FOLDER = _PACKAGE / "sql" if (_PACKAGE / "sql").is_dir() else _PACKAGE.parent / "sql"
_GUARD = '\\echo Use "CREATE EXTENSION happi CASCADE" to load this file. \\quit\n'


def extension_files(folder: Path = SQL_FOLDER, version: str = happi_pg.__version__) -> dict[str, str]:
    """Each file's name and text."""
    parts = sorted(folder.glob("*.sql"))
    files = {
        "happi.control": (folder / "happi.control").read_text("utf-8"),
        f"happi--{version}.sql": "\n".join([_GUARD, *(part.read_text("utf-8") for part in parts)]),
    }
    return {name: text.replace("@version@", version) for name, text in files.items()}
