"""Prometheus metrics and the health endpoint."""

import json
import logging
import re
import socket
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from http.server import ThreadingHTTPServer
from typing import Any, TypeVar

from nats.aio.msg import Msg
from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    MetricsHandler,
    ProcessCollector,
    generate_latest,
)
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from larzeh.errors import LarzehError, UsageError
from larzeh.service.config import MonitorConfig
from larzeh.service.process import Throttle

log = logging.getLogger(__name__)

_BUCKETS_S = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3, 10, 60)
_RECENT_DELAYS = 200

Body = TypeVar("Body")


class _Suspects(Collector):
    def __init__(self, read: Callable[[], Mapping[str, str]]) -> None:
        self._read = read

    def collect(self) -> Iterator[GaugeMetricFamily]:
        meaning = "1 while a station is suspect"
        family = GaugeMetricFamily("larzeh_station_suspect", meaning, labels=["station", "reason"])
        for code, reason in dict(self._read()).items():
            family.add_metric([code, reason], 1)
        yield family


class Metrics:
    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)
        self.recent_s: dict[str, deque[float]] = {}
        self._delays = Histogram(
            "larzeh_stage_seconds",
            "The delay of each stage",
            ["stage"],
            buckets=_BUCKETS_S,
            registry=self.registry,
        )
        self._rejected = self.counter("rejected", "Input that was counted and dropped", "reason")
        self._throttle = Throttle()

    def counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(f"larzeh_{name}", meaning, labels, registry=self.registry)

    def gauge(self, name: str, meaning: str, read: Callable[[], float]) -> None:
        Gauge(f"larzeh_{name}", meaning, registry=self.registry).set_function(read)

    def suspects(self, read: Callable[[], Mapping[str, str]]) -> None:
        """Serve one series for each suspect station. `read` gives their reasons by NET.STA."""
        self.registry.register(_Suspects(read))

    def delay(self, stage: str, seconds: float) -> None:
        self._delays.labels(stage).observe(seconds)
        self.recent_s.setdefault(stage, deque(maxlen=_RECENT_DELAYS)).append(round(seconds, 5))

    def reject(self, reason: str, origin: str, detail: str = "") -> None:
        self._rejected.labels(reason).inc()
        if self._throttle((reason, origin)):
            log.warning("input dropped", extra={"reason": reason, "origin": origin, "detail": detail[:200]})

    def decoded(self, read: Callable[[bytes], Body], message: Msg) -> Body | None:
        """The body of a bus message, or None for a malformed one, which is counted."""
        try:
            return read(message.data)
        except ValueError as error:
            self.reject("malformed", message.subject, str(error))
            return None

    @contextmanager
    def surviving(self, work: str) -> Iterator[None]:
        """Count a bug and go on. A restart would be fed the same input, and fail for ever."""
        try:
            yield
        except LarzehError:
            raise
        except Exception:
            self._rejected.labels("bug").inc()
            if self._throttle(work):
                log.exception("%s failed, and its input was dropped; please report this", work)

    def text(self) -> bytes:
        return generate_latest(self.registry)


def problem_key(problem: str) -> str:
    """The same for one problem while its counts and durations change. Digits within codes are kept."""
    return re.sub(r"(?<![\w.:-])\d[\d.,]*(?![\w:-])", "#", problem)


class ProblemLog:
    """Logs each problem when it appears and when it ends."""

    def __init__(self, label: str) -> None:
        self._label = label
        self._standing: dict[str, str] = {}

    def update(self, problems: Iterable[str]) -> None:
        before, self._standing = self._standing, {problem_key(problem): problem for problem in problems}
        for key in self._standing.keys() - before.keys():
            log.warning(self._label, extra={"problem": self._standing[key]})
        for key in before.keys() - self._standing.keys():
            log.info("%s ended", self._label, extra={"problem": before[key]})


Problems = Callable[[], list[str]]


@contextmanager
def monitoring(
    config: MonitorConfig | None, metrics: Metrics, problems: Problems, station_problems: Problems
) -> Iterator[None]:
    """Serve /metrics, /health and /health/service from a thread, if the config asks for it."""
    if config is None:
        yield
        return
    family = socket.AF_INET6 if ":" in config.host else socket.AF_INET

    class Server(ThreadingHTTPServer):
        address_family = family

        def handle_error(self, request: Any, client_address: Any) -> None:
            log.debug("a monitor request failed", exc_info=True)

    class Handler(MetricsHandler):
        registry, timeout = metrics.registry, 10

        def do_GET(self) -> None:
            path = self.path.partition("?")[0]
            if path == "/metrics":
                super().do_GET()
            elif path in ("/health", "/health/service"):
                found = problems() + (station_problems() if path == "/health" else [])
                self.send_response(503 if found else 200)
                self.send_header("Content-Type", "application/json")
                self.end_headers()
                self.wfile.write(json.dumps({"ok": not found, "problems": found}).encode())
            else:
                self.send_error(404, "ask for /health or /metrics")

    try:
        server = Server((config.host, config.port), Handler)
    except OSError as error:
        where = f"{config.host}:{config.port}"
        raise UsageError(
            f"monitor: cannot listen on {where} ({error.strerror}); choose another port"
        ) from error
    with server:
        threading.Thread(target=server.serve_forever, args=(0.2,), daemon=True).start()
        log.info("monitor listening", extra={"host": config.host, "port": server.server_port})
        try:
            yield
        finally:
            server.shutdown()
