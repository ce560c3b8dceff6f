"""The web process's end of the pipe: calls go to the centre, and answers and alerts come back."""

import asyncio
import itertools
import os
import threading
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

from larzeh.errors import LarzehError
from larzeh.network.messages.alert import Alert
from larzeh.service.bus.waveform_buffer import NodeAnswer

SHARED_FOR_S = 0.8
ORDER_STARTS_WITHIN_S, ORDER_TIMEOUT_S = 4.0, 12.0


class CentreLink:
    def __init__(self, pipe: Connection) -> None:
        self._pipe = pipe
        self._numbers = itertools.count()
        self._waiting: dict[int, asyncio.Future[Any]] = {}
        self._shared: dict[tuple[Any, ...], tuple[float, asyncio.Task[Any]]] = {}

    def listen(self, on_alert: Callable[[Alert], None]) -> None:
        loop = asyncio.get_running_loop()
        threading.Thread(target=self._receive, args=(loop, on_alert), daemon=True).start()

    async def call(self, name: str, *arguments: Any, timeout_s: float = 5.0) -> Any:
        """The result of a backend's method. Raises InputError if it refuses, LarzehError if it fails."""
        number = next(self._numbers)
        self._waiting[number] = asyncio.get_running_loop().create_future()
        try:
            self._pipe.send((number, name, arguments))
            result = await asyncio.wait_for(self._waiting[number], timeout_s)
        except OSError:  # TimeoutError is one.
            raise LarzehError("the centre does not answer") from None
        finally:
            del self._waiting[number]
        if isinstance(result, LarzehError):
            raise result
        return result

    async def order(self, name: str, *arguments: Any) -> None:
        """Like `call`, for a cancel or a mute. One that is said to have failed is never begun afterwards."""
        latest_s = time.monotonic() + ORDER_STARTS_WITHIN_S
        await self.call("order", latest_s, name, *arguments, timeout_s=ORDER_TIMEOUT_S)

    async def shared_call(self, name: str, *arguments: Any) -> Any:
        """Like `call`, but viewers who ask the same thing at about the same time cost the centre one call."""
        now_s = time.monotonic()
        self._shared = {
            key: (asked_s, task)
            for key, (asked_s, task) in self._shared.items()
            if now_s - asked_s < SHARED_FOR_S or not task.done()
        }
        key = (name, *arguments)
        if key not in self._shared:
            self._shared[key] = now_s, asyncio.create_task(self.call(*key))
        return await asyncio.shield(self._shared[key][1])

    async def waveforms(self, code: str, start_ns: int, end_ns: int) -> tuple[Any, Any, Any]:
        """A station's packets, curves and picks."""
        found = await self.shared_call("waveforms", code, start_ns, end_ns)
        return await asyncio.to_thread(found.decoded) if isinstance(found, NodeAnswer) else found

    def _receive(self, loop: asyncio.AbstractEventLoop, on_alert: Callable[[Alert], None]) -> None:
        try:
            while True:
                message = self._pipe.recv()
                if isinstance(message, Alert):
                    loop.call_soon_threadsafe(on_alert, message)
                else:
                    loop.call_soon_threadsafe(self._answered, *message)
        finally:
            os._exit(0)  # The centre has gone, even by kill -9, and its next run needs the port.

    def _answered(self, number: int, result: Any) -> None:
        future = self._waiting.get(number)
        if future is not None and not future.done():
            future.set_result(result)
