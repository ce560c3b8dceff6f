"""The centre's end of the web views.

The views run in a process of their own. In a thread, every viewer would compete with the centre for
Python's global lock, and a crowd would delay the very alert it had come to see.
"""

from __future__ import annotations

import asyncio
import inspect
import logging
import multiprocessing
import os
import queue
import socket
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, Protocol
from urllib.parse import quote

from larzeh.errors import InputError, LarzehError, UsageError
from larzeh.network.messages.alert import Alert
from larzeh.seismology.travel_times import TravelTimes
from larzeh.service.config import is_loopback
from larzeh.waveforms.stations import Stations
from larzeh.web.assets.libraries import require_packages
from larzeh.web.host.options import TOKEN_VARIABLE, Options, listen, new_token

RESTART_PAUSE_S = 1.0
START_TIMEOUT_S = 120.0
CALL_TIMEOUT_S = 10.0

log = logging.getLogger(__name__)


class Backend(Protocol):
    """What the views ask of a centre. With an event loop, `status` and `waveforms` may be coroutines.

    An optional `metrics()` returns Prometheus text for /metrics.
    """

    lock: Any
    """A re-entrant lock, with which `cancel` and `mute` need not wait."""

    def status(self) -> Any:
        """A mapping with the keys of `larzeh.web.live.status.Status`. It is asked for once a second."""

    def waveforms(self, code: str, start_ns: int, end_ns: int) -> Any:
        """The packets, curves and picks that are still held for the station NET.STA."""

    def cancel(self, event_id: str, operator: str, reason: str, public_reason: str | None) -> Any:
        """Cancel an event's alert and record who did. Raises InputError if there is none."""

    def mute(self, code: str, muted: bool, operator: str, reason: str) -> Any:
        """Stop or resume using a station and record who did. Raises InputError if it is unknown."""


class WebServer:
    """Serves the views inside a `with` block, and starts their process again if it dies."""

    def __init__(
        self,
        backend: Backend,
        *,
        catalogue: str | os.PathLike[str],
        port: int = 8080,
        host: str = "127.0.0.1",
        token: str | None = None,
        tiles: str | None = None,
        travel: TravelTimes | None = None,
        loop: asyncio.AbstractEventLoop | None = None,
        stations: Stations | None = None,
    ) -> None:
        require_packages()
        token = token or os.environ.get(TOKEN_VARIABLE)
        if not token and not is_loopback(host):
            raise UsageError(f"serving on {host} needs an operator token; set {TOKEN_VARIABLE}")
        self._token_is_new = not token
        token = token or new_token()
        self._options = Options(
            Path(catalogue).resolve(), travel or TravelTimes(), host, token, tiles, stations or Stations(())
        )
        self._backend, self._loop, self.port = backend, loop, port
        self._outbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._ready, self._stopping = threading.Event(), threading.Event()
        self._supervisor = threading.Thread(target=self._supervise, name="web", daemon=True)
        # Waveforms may come from far away, and must not hold up a status or a cancel.
        self._slow_calls, self._quick_calls = ThreadPoolExecutor(8), ThreadPoolExecutor(3)
        self.pid: int | None = None

    @property
    def url(self) -> str:
        host = self._options.host
        return f"http://[{host}]:{self.port}/" if ":" in host else f"http://{host}:{self.port}/"

    @property
    def operator_url(self) -> str:
        """It holds the token only if that was made up here, as nobody could know it otherwise."""
        return f"{self.url}operator" + (f"#token={quote(self._options.token)}" if self._token_is_new else "")

    def publish(self, alert: Alert) -> None:
        """Hand an alert to the viewers. Any thread may call this, and it never waits."""
        self._outbox.put(alert)

    def wait_until_ready(self) -> None:
        if not self._ready.wait(START_TIMEOUT_S):
            raise LarzehError("the web views did not start; the messages above say why")

    def __enter__(self) -> WebServer:
        self._listener = listen(self._options.host, self.port)
        self.port = self._listener.getsockname()[1]
        self._supervisor.start()
        return self

    def __exit__(self, *error: object) -> None:
        self._stopping.set()
        self._outbox.put(None)
        self._supervisor.join()
        self._listener.close()
        for calls in (self._slow_calls, self._quick_calls):
            calls.shutdown(wait=False, cancel_futures=True)

    def _supervise(self) -> None:
        context = multiprocessing.get_context("spawn")
        while not self._stopping.is_set():
            ours, theirs = context.Pipe()
            process = context.Process(
                target=_serve, args=(self._options, self._listener, theirs), daemon=True
            )
            with theirs:
                process.start()
            self.pid = process.pid
            threading.Thread(target=self._send, args=(ours, self._outbox), daemon=True).start()
            self._take_calls(ours)
            process.kill()  # It holds nothing that is not in the catalogue.
            process.join()
            outbox, self._outbox = self._outbox, queue.SimpleQueue()
            outbox.put(None)
            if not self._stopping.wait(RESTART_PAUSE_S):
                log.warning("the web process ended with status %s; starting it again", process.exitcode)

    @staticmethod
    def _send(pipe: Any, outbox: queue.SimpleQueue[Any]) -> None:
        with suppress(OSError):
            for message in iter(outbox.get, None):
                pipe.send(message)

    def _take_calls(self, pipe: Any) -> None:
        with suppress(EOFError, OSError, RuntimeError):
            while not self._stopping.is_set():
                if pipe.poll(0.2):
                    number, name, arguments = pipe.recv()
                    calls = self._slow_calls if name == "waveforms" else self._quick_calls
                    calls.submit(self._answer, self._outbox, number, name, arguments)

    def _answer(
        self, outbox: queue.SimpleQueue[Any], number: int, name: str, arguments: tuple[Any, ...]
    ) -> None:
        try:
            method = self._order if name == "order" else getattr(self._backend, name, lambda: None)
            result = self._call(method, arguments)
        except (InputError, UsageError) as error:
            result = InputError(str(error))
        except Exception as error:
            if not isinstance(error, LarzehError | TimeoutError) and not self._stopping.is_set():
                log.exception("the centre could not answer the web views' call for %s", name)
            result = LarzehError(str(error) or "the centre did not answer")
        outbox.put((number, result))
        self._ready.set()

    def _order(self, latest_s: float, name: str, *arguments: Any) -> None:
        with self._backend.lock:
            if time.monotonic() > latest_s:
                raise LarzehError("the centre was too busy, and did nothing; try again")
            getattr(self._backend, name)(*arguments)

    def _call(self, method: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        if self._loop is None:
            return method(*arguments)

        async def call() -> Any:
            result = method(*arguments)
            return await result if inspect.isawaitable(result) else result

        future = asyncio.run_coroutine_threadsafe(call(), self._loop)
        try:
            return future.result(CALL_TIMEOUT_S)
        finally:
            future.cancel()


def _serve(options: Options, listener: socket.socket, pipe: Connection) -> None:
    # Imported here, so that the centre's own process never loads the web framework.
    from larzeh.web.host.process import serve

    serve(options, listener, pipe)
