"""Algorithms found by name: Larzeh's own, then those that other packages add through entry points."""

from collections.abc import Mapping
from importlib.metadata import EntryPoint, entry_points
from typing import Any


def plugin_names(group: str, builtin: Mapping[str, str]) -> list[str]:
    return sorted({*builtin, *entry_points(group=group).names})


def find_plugin(group: str, name: str, builtin: Mapping[str, str]) -> Any | None:
    """The object registered as `name`, or None. `builtin` maps names to "module:attribute"."""
    if name in builtin:
        return EntryPoint(name, builtin[name], group).load()
    for entry in entry_points(group=group, name=name):
        return entry.load()
    return None
