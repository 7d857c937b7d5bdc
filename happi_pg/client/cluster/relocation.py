"""A private view of a PostgreSQL installation, to which extensions can be added without rights.

A server looks for its library and share folders relative to its own binary. So a copy of that one
binary, among links to everything else, is a whole installation of one's own.
"""

import shutil
from pathlib import Path

from happi_pg.client.cluster.postgres import Installation


def relocate(system: Installation, root: Path) -> Installation:
    def moved(folder: Path) -> Path:
        return root / folder.relative_to(folder.anchor)

    private = Installation(system.major, moved(system.bindir), moved(system.sharedir), moved(system.pkglibdir))
    private.bindir.mkdir(parents=True, exist_ok=True)
    _copy_if_changed(system.bindir / "postgres", private.bindir / "postgres")
    _link_entries(system.sharedir / "extension", private.sharedir / "extension")
    _link_entries(system.sharedir, private.sharedir)
    _link_entries(system.pkglibdir, private.pkglibdir)
    return private


def _copy_if_changed(source: Path, target: Path) -> None:
    if not target.exists() or target.stat().st_mtime_ns != source.stat().st_mtime_ns:
        fresh = target.with_suffix(".new")
        shutil.copy2(source, fresh)
        fresh.replace(target)


def _link_entries(source: Path, target: Path) -> None:
    target.mkdir(parents=True, exist_ok=True)
    for entry in source.iterdir():
        link = target / entry.name
        # A system-wide happi stays out, or installing here would write through the link.
        is_happi = entry.name in ("happi", "happi.control") or entry.name.startswith("happi--")
        if not is_happi and not link.is_symlink() and not link.exists():
            link.symlink_to(entry)
