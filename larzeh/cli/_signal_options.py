"""What the signal tools' commands share."""

import functools
from collections.abc import Callable
from typing import Any

import click

from larzeh.cli._options import Time
from larzeh.errors import InputError


class Number(click.ParamType):
    """A number with a decimal point or a decimal comma."""

    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        from larzeh.tables.numbers import parse_number

        try:
            return parse_number(value) if isinstance(value, str) else value
        except InputError as error:
            self.fail(str(error), param, ctx)


def selection_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add INPUT, --select, --start and --end, and pass the options on as `selection`."""

    @click.argument("inputs", nargs=-1, required=True, metavar="INPUT...")
    @click.option("--select", multiple=True, metavar="PATTERN", help="STA or NET.STA.LOC.CHA, with * and ?.")
    @click.option("--start", type=Time(), help="Read from this time on (UTC).")
    @click.option("--end", type=Time(), help="Read up to this time.")
    @functools.wraps(command)
    def with_selection(select: tuple[str, ...], start: int | None, end: int | None, **options: Any) -> Any:
        from larzeh.archive.inputs.selection import Selection, parse_patterns

        return command(selection=Selection(parse_patterns(select), start, end), **options)

    return with_selection
