"""Errors meant for users. Each message names the input, the cause and the remedy."""

from collections.abc import Sequence


class LarzehError(Exception):
    """The base of every error that Larzeh raises on purpose."""


class InputError(LarzehError, ValueError):
    """Some data could not be used. A command exits with status 1."""


class UsageError(LarzehError, ValueError):
    """The call was wrong: an option, a config, a model or a device. A command exits with status 2."""


def printable(message: str) -> str:
    """A message in which the names of files and stations cannot steer a terminal."""
    return "".join(char if char.isprintable() else "?" for char in message)


def listed(names: Sequence[str], most: int = 10) -> str:
    """The first names of a list for a message, and how many more there are."""
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
