"""The libraries that only some kinds of file need."""

from __future__ import annotations

import importlib
import importlib.metadata
import json
import shlex
import sys
from typing import Any
from urllib.parse import unquote, urlsplit

from happi_pg.errors import WrongState


def _arguments(extra: str) -> list[str]:
    """Returns pip's arguments for installing an extra.

    They name the project's folder, since no registry has the project.
    """
    for distribution in importlib.metadata.distributions(name="happi_pg"):
        origin = json.loads(distribution.read_text("direct_url.json") or "{}")
        if origin.get("url", "").startswith("file:"):
            requirement = f"{unquote(urlsplit(origin['url']).path)}[{extra}]"
            is_editable = origin.get("dir_info", {}).get("editable")
            return ["--editable", requirement] if is_editable else [requirement]
    return [f"/path/to/the/project[{extra}]"]


def library(name: str, extra: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise WrongState(
            f"reading this file needs {name.split('.')[0]}, which comes with the extra {extra}",
            hint=f"Run: {shlex.join([sys.executable, '-m', 'pip', 'install', *_arguments(extra)])}",
        ) from None
