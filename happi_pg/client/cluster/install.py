"""Puts the extension and its Python where a server finds them."""

from __future__ import annotations

import hashlib
import importlib.metadata
import importlib.util
import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Iterator
from pathlib import Path

import happi_pg
from happi_pg.client import terminal
from happi_pg.client.cluster import scripts
from happi_pg.client.cluster.postgres import Installation
from happi_pg.errors import NotPermitted, WrongState

_PACKAGE = Path(happi_pg.__file__).parent
_PURE_LIBRARIES = ("sqlglot",)
_CLIENT_ONLY = ("client", "loading", "sql", "__main__.py", "__pycache__", "_kernel.c")
_STAMP = "fingerprint"


def python_folder(server: Installation) -> Path:
    return server.pkglibdir / "happi" / happi_pg.__version__


def _version_of(library: str) -> str:
    """Returns the library's version, or an empty string if it is not installed."""
    try:
        return importlib.metadata.version(library)
    except importlib.metadata.PackageNotFoundError:
        return ""


def _server_files() -> Iterator[Path]:
    """Yields the files of the package that the server needs, in a fixed order."""
    for folder, subfolders, names in os.walk(_PACKAGE):
        subfolders[:] = sorted(name for name in subfolders if name not in _CLIENT_ONLY)
        yield from (Path(folder, name) for name in sorted(names) if name not in _CLIENT_ONLY)


def _fingerprint(server: Installation) -> str:
    """Hashes everything that `install` would write."""
    digest = hashlib.sha256(server.python_version.encode())
    for name, text in scripts.extension_files().items():
        digest.update(f"{name}\0{text}\0".encode())
    for source in _server_files():
        digest.update(source.read_bytes())
    for library in (*_PURE_LIBRARIES, "pyganak"):
        digest.update(_version_of(library).encode())
    return digest.hexdigest()


def is_current(server: Installation) -> bool:
    """Whether the server already has exactly the files that `install` would write."""
    stamp = python_folder(server) / _STAMP
    return stamp.exists() and stamp.read_text() == _fingerprint(server)


def install(server: Installation) -> None:
    # The server runs as another user, who must be able to read all of this.
    umask = os.umask(0o022)
    try:
        _install_python(server)
        for name, text in scripts.extension_files().items():
            (server.sharedir / "extension" / name).write_text(text, "utf-8")
        (python_folder(server) / _STAMP).write_text(_fingerprint(server))
    except PermissionError as error:
        raise NotPermitted(
            f"cannot write to {error.filename}",
            hint='Run this with sudo, or use the private cluster ("happi start"), which needs no rights.',
        ) from None
    finally:
        os.umask(umask)


def _install_python(server: Installation) -> None:
    target = python_folder(server)
    target.parent.mkdir(exist_ok=True)
    # Built aside and then moved, so that a running server never imports half of it.
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=".staging") as staging:
        folder = Path(staging, "new")
        for source in _server_files():
            copy = folder / "happi_pg" / source.relative_to(_PACKAGE)
            _copy(source, copy)
            _copy_bytecode(source, copy)
        _add_libraries(folder, server)
        if target.exists():
            target.rename(Path(staging, "old"))
        folder.rename(target)
    _compile_bytecode(target, server)


def _copy(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(source, target)
    # Bytecode stays valid only if its source keeps its time.
    status = source.stat()
    os.utime(target, ns=(status.st_atime_ns, status.st_mtime_ns))


def _copy_bytecode(source: Path, copy: Path) -> None:
    """Saves compiling the copy. Bytecode that is outdated, or for another Python, is compiled again all the same."""
    if source.suffix == ".py":
        bytecode = Path(importlib.util.cache_from_source(str(source)))
        if bytecode.is_file():
            _copy(bytecode, copy.parent / "__pycache__" / bytecode.name)


def _copy_library(name: str, folder: Path) -> None:
    for file in importlib.metadata.files(name) or ():
        source = Path(file.locate())
        if file.parts[0] != ".." and source.is_file():
            _copy(source, folder / file)


def _add_libraries(folder: Path, server: Installation) -> None:
    python_version = server.python_version
    minor = int(python_version.split(".")[1])
    if minor < 10:
        raise WrongState(f"the server's PL/Python uses Python {python_version}, and happi needs 3.10 or later")
    for library in _PURE_LIBRARIES:
        _copy_library(library, folder)
    ganak = _version_of("pyganak")
    if not (ganak and _add_library("pyganak", f"pyganak=={ganak}", folder, server)):
        terminal.say(
            f"warning: pyganak is not to be had for the server's Python {python_version}; "
            "without it, fewer of the hardest answers will be exact"
        )


def _add_library(name: str, requirement: str, folder: Path, server: Installation) -> bool:
    """Adds a library with compiled code, built for the server's Python. Returns whether there is such a build."""
    if server.python_version != sysconfig.get_python_version():
        return _download(requirement, folder, server)
    _copy_library(name, folder)
    return True


def _interpreter(server: Installation) -> str | None:
    """Finds an interpreter of the server's Python version.

    Run it with -B, or it may write bytecode into its own installation.
    """
    if server.python_version == sysconfig.get_python_version():
        return sys.executable
    name = f"python{server.python_version}"
    return shutil.which(name, path=server.search_path) or shutil.which(name)


def _download(requirement: str, folder: Path, server: Installation) -> bool:
    install = ["-B", "-m", "pip", "install", "--target", str(folder), "--python-version", server.python_version]
    install += ["--only-binary=:all:", "--no-deps", requirement]
    for python in filter(None, [sys.executable, _interpreter(server)]):
        if subprocess.run([python, *install], capture_output=True).returncode == 0:
            return True
    return False


def _compile_bytecode(folder: Path, server: Installation) -> None:
    """Compiles the installed modules.

    The server may not write bytecode itself, and without any each connection would take seconds to start.
    """
    python = _interpreter(server)
    if python:
        subprocess.run([python, "-I", "-B", "-m", "compileall", "-qq", str(folder)], check=False)
