"""YAML configs as people type them."""

import os
import re
from typing import Any

import yaml

from larzeh.errors import InputError, UsageError
from larzeh.tables.text import NOT_UTF8, UNREADABLE, read_text, shown, tidy

MAX_CONFIG_BYTES = 1 << 20
MAX_CONFIG_VALUES = 200_000

_TAG = "tag:yaml.org,2002:"
_REMEDIES = {"\t": "use spaces, not tabs", "\\": "put a Windows path in single quotes"}


class _Loader(yaml.SafeLoader):
    """Leaves codes as text. YAML 1.1 turns the network `NO` into false and the station `010` into 8."""

    yaml_implicit_resolvers: dict[Any, Any] = {}  # noqa: RUF012


_Loader.add_implicit_resolver(f"{_TAG}int", re.compile(r"(?a)[+-]?(0|[1-9]\d*)$"), None)
_Loader.add_implicit_resolver(
    f"{_TAG}float", re.compile(r"(?ai)[+-]?((\d+\.\d*|\.\d+)(e[+-]?\d+)?|\d+e[+-]\d+)$"), None
)
_Loader.add_implicit_resolver(f"{_TAG}bool", re.compile("(?ai)(true|false)$"), None)
_Loader.add_implicit_resolver(f"{_TAG}null", re.compile("(?ai)(null|~|)$"), None)


def read_config(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The settings in a YAML or JSON file."""
    try:
        text = re.sub(r"(?m)^```.*$", "", read_text(path, MAX_CONFIG_BYTES)).replace("\u00a0", " ")
        loader = _Loader(text)
        root = loader.get_single_node()
        return loader.construct_document(_checked(root, str(path))) if root else {}
    except (InputError, UsageError) as error:
        raise UsageError(str(error)) from error
    except yaml.MarkedYAMLError as error:
        number = error.problem_mark.line if error.problem_mark else 0
        remedies = (words for sign, words in _REMEDIES.items() if sign in text.split("\n")[number])
        remedy = next(remedies, "check the indentation, colons and quotes")
        raise UsageError(f"{path}, line {number + 1}: not valid YAML ({error.problem}); {remedy}") from error
    except (yaml.YAMLError, RecursionError, ValueError, LookupError) as error:
        raise UsageError(f"{path}: not valid YAML ({error}); check that it is the right file") from error


def _checked(root: yaml.Node, path: str) -> yaml.Node:
    if not isinstance(root, yaml.MappingNode):
        raise UsageError(f"{path}: not a list of settings; write one `name: value` on each line")
    nodes: list[Any] = [root]
    for node in nodes:
        if len(nodes) > MAX_CONFIG_VALUES:  # Aliases let a small file stand for an endless one.
            raise UsageError(f"{path}: more than the {MAX_CONFIG_VALUES:,} values of a config; simplify it")
        if isinstance(node, yaml.SequenceNode):
            nodes += node.value
        elif isinstance(node, yaml.MappingNode):
            first: dict[str, yaml.Node] = {}
            for key, value in node.value:
                if isinstance(key.value, str) and first.setdefault(key.value, key) is not key:
                    raise UsageError(
                        f"{path}, line {key.start_mark.line + 1}: {key.value!r} is set twice; keep one"
                    )
                key.tag = f"{_TAG}merge" if key.value == "<<" else f"{_TAG}str"
                nodes += key, value
        elif UNREADABLE in node.value:
            raise UsageError(f"{path}, line {node.start_mark.line + 1}: {shown(node.value)} {NOT_UTF8}")
        elif not node.style:
            node.value = tidy(node.value)
    return root
