"""Makes an algorithm or a sink from the name and the options that a config gives."""

import inspect
from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple

from pydantic import AfterValidator

from larzeh.errors import UsageError
from larzeh.plugins import find_plugin, plugin_names
from larzeh.tables.schema import Number, parse_options

_NUMBERS = {
    float: Number,
    int: Annotated[Number, AfterValidator(lambda value: value if value % 1 else int(value))],
}
"""A parameter's type, by that of its default."""


class Choice(NamedTuple):
    """An algorithm's name and its parameters."""

    name: str
    parameters: Mapping[str, Any] = {}


def make_plugin(
    what: str, group: str, builtin: Mapping[str, str], choice: Choice, *arguments: Any, **offered: Any
) -> Any:
    """Call the chosen entry point. Of `offered`, it gets the keywords that it has parameters for."""
    factory = find_plugin(group, choice.name, builtin)
    if factory is None:
        raise UsageError(
            f"{choice.name}: no such {what}; the names are {', '.join(plugin_names(group, builtin))}"
        )
    known = list(inspect.signature(factory).parameters.values())[len(arguments) :]
    named = [each for each in known if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    types: dict[str, Any] = (
        dict.fromkeys(choice.parameters, Any) if any(each.kind is each.VAR_KEYWORD for each in known) else {}
    )
    types |= {each.name: _NUMBERS.get(type(each.default), Any) for each in named}
    # Somebody else's plug-in may use the same word for something else.
    parameters = {name: offered[name] for name in offered if name in types and choice.name in builtin}
    parameters |= parse_options(types, choice.parameters, choice.name)
    if missing := [each.name for each in named if each.default is each.empty and each.name not in parameters]:
        raise UsageError(f"{what} {choice.name}: {missing[0]} is missing; add it")
    return factory(*arguments, **parameters)
