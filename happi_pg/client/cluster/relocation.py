"""A private view of a PostgreSQL installation, to which extensions can be added without rights.

A server looks for its library and share folders relative to its own binary. So a copy of that one
binary, among links to everything else, is a whole installation of one's own.

Conda's builds cannot do that. They are compiled for a long placeholder of a prefix, which conda overwrites on
installing. The search still goes by the placeholder's length, so it fails, and the server falls back on the
paths in its binary. In the copy those are overwritten once more, in the same way.
"""

import dataclasses
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from happi_pg.client.cluster.postgres import Installation
from happi_pg.errors import WrongState

_CONDA_PLACEHOLDER_LENGTH = 255


def relocate(system: Installation, root: Path) -> Installation:
    def moved(folder: Path) -> Path:
        return root / folder.relative_to(folder.anchor)

    private = dataclasses.replace(
        system, bindir=moved(system.bindir), sharedir=moved(system.sharedir), pkglibdir=moved(system.pkglibdir)
    )
    private.bindir.mkdir(parents=True, exist_ok=True)
    if system.conda_prefix:
        _copy_conda_binary(system, private, moved(system.conda_prefix))
    else:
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


def _copy_conda_binary(system: Installation, private: Installation, new_prefix: Path) -> None:
    source, target = system.bindir / "postgres", private.bindir / "postgres"
    # The copy names its own folder, so it is also outdated once the cluster has been moved.
    stamp, wanted = target.with_suffix(".stamp"), f"{source.stat().st_mtime_ns} ".encode() + os.fsencode(new_prefix)
    if target.exists() and stamp.exists() and stamp.read_bytes() == wanted:
        return
    if len(os.fsencode(new_prefix)) > _CONDA_PLACEHOLDER_LENGTH:
        raise WrongState(
            f"conda's PostgreSQL has no room for a path as long as {new_prefix}", hint="Choose a shorter --data-dir."
        )
    binary = source.read_bytes()
    binary = _with_path_replaced(binary, system.sharedir, private.sharedir)
    binary = _with_path_replaced(binary, system.pkglibdir, private.pkglibdir)
    fresh = target.with_suffix(".new")
    fresh.write_bytes(binary)
    fresh.chmod(0o755)
    if sys.platform == "darwin":
        # macOS kills a program whose signature no longer fits.
        subprocess.run(["/usr/bin/codesign", "--force", "--sign", "-", fresh], capture_output=True, check=False)
    fresh.replace(target)
    stamp.write_bytes(wanted)


def _with_path_replaced(binary: bytes, old: Path, new: Path) -> bytes:
    """Replaces each C string that is `old` and has enough padding after it. No other byte moves."""
    replacement = os.fsencode(new) + b"\0"
    padded = os.fsencode(old).ljust(len(replacement), b"\0")
    return re.sub(b"(?<=\0)" + re.escape(padded), lambda _: replacement, binary)


def _link_entries(source: Path, target: Path) -> None:
    target.mkdir(parents=True, exist_ok=True)
    for entry in source.iterdir():
        link = target / entry.name
        # A system-wide happi stays out, or installing here would write through the link.
        is_happi = entry.name in ("happi", "happi.control") or entry.name.startswith("happi--")
        if not is_happi and not link.is_symlink() and not link.exists():
            link.symlink_to(entry)
