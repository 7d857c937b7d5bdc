"""Resolving a relative IRI, by section 5.2 of RFC 3986.

urllib's urljoin does so only for the schemes that it knows, and drops empty queries and fragments.
"""

from __future__ import annotations

import re

# Each part keeps its delimiter, so that an empty part differs from an absent one.
_PARTS = re.compile(r"([a-zA-Z][a-zA-Z0-9+.-]*:)?(//[^/?#]*)?([^?#]*)(\?[^#]*)?(#.*)?", re.DOTALL)


def _parts(iri: str) -> tuple[str, ...]:
    match = _PARTS.fullmatch(iri)
    assert match
    return match.groups("")


def _without_dots(path: str) -> str:
    kept: list[str] = []
    segments = re.findall(r"/[^/]*|[^/]+", re.sub(r"^(\.\.?(/|$))+", "", path))
    for segment in segments:
        if segment == "/..":
            del kept[-1:]
        elif segment != "/.":
            kept.append(segment)
    return "".join(kept) + ("/" if segments and segments[-1] in ("/.", "/..") else "")


def resolve(reference: str, base: str) -> str:
    """An IRI with a scheme stays as it is, since SPARQL does not normalise."""
    scheme, authority, path, query, fragment = _parts(reference)
    if scheme or not base:
        return reference
    scheme, base_authority, base_path, base_query, _ = _parts(base)
    if not (authority or path):
        return scheme + base_authority + base_path + (query or base_query) + fragment
    if not (authority or path.startswith("/")):
        path = ("/" if base_authority and not base_path else base_path[: base_path.rfind("/") + 1]) + path
    return scheme + (authority or base_authority) + _without_dots(path) + query + fragment
