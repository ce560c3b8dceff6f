"""What every service process does: JSON logs, tasks that end together, and a clean stop."""

import asyncio
import gc
import json
import logging
import signal
import sys
import time
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from contextlib import suppress
from typing import Any

from larzeh.times import NS, iso

log = logging.getLogger(__name__)

REPEAT_S = 30.0
_STANDARD_FIELDS = {*vars(logging.makeLogRecord({})), "message", "asctime"}
_MAX_REMEMBERED = 1000


class JsonFormatter(logging.Formatter):
    """One JSON object a line. What a call passes as `extra` becomes fields."""

    def __init__(self, service: str, secrets: Iterable[str | None] = ()) -> None:
        super().__init__()
        self._service = service
        self._secrets = [secret for secret in secrets if secret]

    def format(self, record: logging.LogRecord) -> str:
        fields = {"message": record.getMessage()}
        fields |= {name: value for name, value in vars(record).items() if name not in _STANDARD_FIELDS}
        if record.exc_info:
            fields["exception"] = self.formatException(record.exc_info)
        line = {"time": iso(int(record.created * NS)), "level": record.levelname.lower()}
        line |= {"service": self._service} | {name: self._hidden(value) for name, value in fields.items()}
        return json.dumps(line, default=str)

    def _hidden(self, value: Any) -> Any:
        for secret in self._secrets:
            if secret in str(value):
                value = str(value).replace(secret, "[hidden]")
        return value


class Throttle:
    """Says yes to the same key once in REPEAT_S, so that a lasting fault cannot flood the log."""

    def __init__(self) -> None:
        self._last_s: dict[object, float] = {}

    def __call__(self, key: object) -> bool:
        now_s = time.monotonic()
        if now_s - self._last_s.get(key, -REPEAT_S) < REPEAT_S:
            return False
        if len(self._last_s) >= _MAX_REMEMBERED:
            self._last_s.clear()
        self._last_s[key] = now_s
        return True


def log_as_json(service: str, secrets: Iterable[str | None] = ()) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(JsonFormatter(service, secrets))
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.getLogger("larzeh").setLevel(logging.INFO)
    logging.getLogger("asyncio").setLevel(logging.ERROR)  # It warns about each TLS connection that is cut.
    logging.captureWarnings(True)
    logging.raiseExceptions = False  # A log on a full disk must not matter.


def collect_garbage_rarely() -> None:
    """A full collection walks all libraries and buffered records, and would hold up an alert.

    The young collections come often, so that each takes about a millisecond.
    """
    gc.freeze()
    gc.set_threshold(1000, 2, 10_000)


def describe(error: BaseException | None) -> str:
    return str(error) or type(error).__name__


async def cancel(*tasks: asyncio.Task[Any]) -> None:
    """End tasks and wait for them. nats-py swallows a cancellation in places, so it is repeated."""
    while pending := [task for task in tasks if not task.done()]:
        for task in pending:
            task.cancel()
        await asyncio.wait(pending, timeout=0.5)
    for task in tasks:
        if not task.cancelled():
            task.exception()


async def race(*jobs: Coroutine[Any, Any, Any]) -> None:
    """Run jobs until the first ends, end the others, and raise what it raised."""
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        for task in done:
            task.result()
    finally:
        await cancel(*tasks)


async def wait_for_event(event: asyncio.Event, seconds: float) -> None:
    """Wait for an event, but no longer than this, and clear it."""
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
    event.clear()


def _log_unawaited(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    """nats-py leaves the error of a link that broke in mid-write to nobody. It is no bug, and is mended."""
    if isinstance(error := context.get("exception"), ConnectionError):
        log.warning("a link broke", extra={"cause": describe(error)})
    else:
        loop.default_exception_handler(context)


def run_until_stopped(serve: Callable[[asyncio.Event], Awaitable[None]]) -> None:
    """Run a service, which is to wind up once the event is set by SIGTERM or Ctrl-C."""

    async def main() -> None:
        stop, loop = asyncio.Event(), asyncio.get_running_loop()
        loop.set_exception_handler(_log_unawaited)
        for number in (signal.SIGTERM, signal.SIGINT):
            with suppress(NotImplementedError):
                loop.add_signal_handler(number, stop.set)
        await serve(stop)

    asyncio.run(main())
    log.info("stopped")
