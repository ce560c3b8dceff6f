"""YAML configs as people type them."""

import os
import re
from typing import Any

import yaml

from larzeh.errors import InputError, UsageError
from larzeh.tables.text import NOT_UTF8, UNREADABLE, read_text, shown, tidy

MAX_CONFIG_BYTES = 1 << 20
MAX_CONFIG_VALUES = 200_000
MAX_CONFIG_DEPTH = 30

_WORDS = {"true": True, "false": False, "null": None, "~": None, "": None}
_INTEGER = re.compile(r"[+-]?(0|[1-9]\d{0,30})", re.ASCII)
_FLOAT = re.compile(r"[+-]?(\d+\.\d*|\.\d+)([eE][+-]?\d+)?|[+-]?\d+[eE][+-]\d+", re.ASCII)


def read_config(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The settings in a YAML or JSON file.

    Only plain numbers, true, false and null are converted. YAML's own rules would turn the network
    `NO` into false, the station `010` into 8 and the time `19:03` into 1143.
    """
    try:
        text = read_text(path, MAX_CONFIG_BYTES)
    except InputError as error:
        raise UsageError(str(error)) from error
    text = re.sub(r"(?m)^```.*$", "", UNREADABLE.sub("\ufffd", text)).replace("\u00a0", " ")
    try:
        root = yaml.compose(text, Loader=yaml.SafeLoader)
    except yaml.YAMLError as error:
        raise UsageError(_syntax_message(error, str(path), text)) from error
    except RecursionError as error:
        raise UsageError(f"{path}: nested more than {MAX_CONFIG_DEPTH} deep; flatten it") from error
    if root is None:
        return {}
    if not isinstance(root, yaml.MappingNode):
        raise UsageError(f"{path}: not a list of settings; write one `name: value` on each line")
    return _Converter(str(path)).value(root, 0)


def _syntax_message(error: yaml.YAMLError, source: str, text: str) -> str:
    if not isinstance(error, yaml.MarkedYAMLError) or error.problem_mark is None:
        return f"{source}: holds characters that are not text; check that it is a YAML file"
    line = text.split("\n")[min(error.problem_mark.line, text.count("\n"))]
    remedy = "check the indentation, colons and quotes"
    if "\t" in line:
        remedy = "use spaces, not tabs"
    elif "\\" in line:
        remedy = "put a Windows path in single quotes"
    return f"{source}, line {error.problem_mark.line + 1}: not valid YAML ({error.problem}); {remedy}"


class _Converter:
    def __init__(self, source: str) -> None:
        self._source = source
        self._count = 0

    def value(self, node: yaml.Node, depth: int) -> Any:
        # Aliases let a small file stand for an enormous or an endless one.
        self._count += 1
        if self._count > MAX_CONFIG_VALUES or depth > MAX_CONFIG_DEPTH:
            limits = f"{MAX_CONFIG_VALUES:,} values or {MAX_CONFIG_DEPTH} levels"
            raise self._error(node, f"more than the {limits} that a config may have; simplify it")
        if isinstance(node, yaml.SequenceNode):
            return [self.value(item, depth + 1) for item in node.value]
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, depth)
        text = self._text(node)
        if getattr(node, "style", None):
            return text
        if _INTEGER.fullmatch(text):
            return int(text)
        return float(text) if _FLOAT.fullmatch(text) else _WORDS.get(text.lower(), text)

    def _mapping(self, node: yaml.MappingNode, depth: int) -> dict[str, Any]:
        settings: dict[str, Any] = {}
        for key_node, value_node in node.value:
            key = self._text(key_node)
            if key in settings:
                raise self._error(key_node, f"{shown(key)} is set twice; keep one")
            settings[key] = self.value(value_node, depth + 1)
        if isinstance(settings.get("<<"), dict):
            return settings.pop("<<") | settings
        return settings

    def _text(self, node: yaml.Node) -> str:
        if not isinstance(node, yaml.ScalarNode):
            raise self._error(node, "a name must be plain text; put it in quotes")
        if UNREADABLE.search(node.value):
            raise self._error(node, f"{shown(node.value)} {NOT_UTF8}")
        return node.value if node.style else tidy(node.value)

    def _error(self, node: yaml.Node, message: str) -> UsageError:
        return UsageError(f"{self._source}, line {node.start_mark.line + 1}: {message}")
