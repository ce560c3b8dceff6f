"""Algorithms found by name: Larzeh's own, then those that other packages add through entry points."""

import sys
from collections.abc import Mapping
from functools import cache
from importlib.metadata import EntryPoint, EntryPoints, entry_points
from typing import Any


def plugin_names(group: str, builtin: Mapping[str, str]) -> list[str]:
    return sorted({*builtin, *_installed(group, *sys.path).names})


def find_plugin(group: str, name: str, builtin: Mapping[str, str]) -> Any | None:
    """The object registered as `name`, or None. `builtin` maps names to "module:attribute"."""
    if name in builtin:
        return EntryPoint(name, builtin[name], group).load()
    for entry in _installed(group, *sys.path).select(name=name):
        return entry.load()
    return None


@cache
def _installed(group: str, *search_path: str) -> EntryPoints:
    """Reading every package's metadata takes longer than picking a short record."""
    return entry_points(group=group)
