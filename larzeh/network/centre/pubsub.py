"""The in-process bus, which joins the parts of a network that needs no server."""

import logging
from collections.abc import Callable, Iterable

from larzeh.network.messages import Message

log = logging.getLogger(__name__)


class Bus:
    """Hands each message to its subscribers, in order, on the publisher's thread. They must not block."""

    def __init__(self) -> None:
        self._subscribers: dict[object, tuple[Callable[..., object], tuple[type, ...]]] = {}

    def subscribe(self, callback: Callable[..., object], *types: type) -> Callable[[], object]:
        """Call `callback(message)` for these types, or for all. Returns a function that ends it."""
        token = object()
        self._subscribers[token] = callback, types
        return lambda: self._subscribers.pop(token, None)

    def publish(self, messages: Iterable[Message]) -> None:
        subscribers = list(self._subscribers.values())
        for message in messages:
            for callback, types in subscribers:
                if types and not isinstance(message, types):
                    continue
                try:
                    callback(message)
                except Exception:  # One subscriber's fault must not keep an alert from the others.
                    log.exception("a subscriber failed on a %s", type(message).__name__)
