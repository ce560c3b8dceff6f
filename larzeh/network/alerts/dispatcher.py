"""Delivers alerts and notices. Each destination has its own thread, so a slow or dead one delays no other."""

import inspect
import logging
import threading
import time
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace
from typing import Any

from larzeh.network.alerts.destinations import Destination
from larzeh.network.alerts.history import AlertHistory
from larzeh.network.alerts.notices import Notice
from larzeh.network.messages.alert import Alert, Delivery
from larzeh.network.sinks import DeliveryError
from larzeh.times import NS

log = logging.getLogger(__name__)

RETRY_WAITS_S = (0.25, 0.5, 1, 2, 4, 8, 15, 30)
_MAX_QUEUE = 1000
_KEPT_EARTHQUAKES = 200
_STALE_S = 5.0
"""An update that has queued this long behind a slow destination gives way to a newer one."""
_FAILURE_SHOWN_S = 3600.0


class Dispatcher:
    """`on_delivery` hears, once for each destination and version, what became of it. `on_retry` hears of
    each failed attempt before that.
    """

    def __init__(
        self,
        destinations: Iterable[Destination],
        on_delivery: Callable[[Delivery], object] = lambda _: None,
        on_retry: Callable[[Delivery], object] = lambda _: None,
    ) -> None:
        self._queues = {each.name: _Queue(each, on_delivery, on_retry) for each in destinations}

    def send(self, alert: Alert, names: Collection[str] | None = None) -> None:
        """Queue a version for the named destinations, or for all. The others only take note of it."""
        for name, queue in self._queues.items():
            if "alerts" in queue.destination.send:
                queue.put_alert(alert, deliver=names is None or name in names)

    def note_sent(self, alert: Alert, name: str) -> None:
        """Take note that another centre, or an earlier run, delivered a version."""
        self._queues[name].note_sent(alert)

    def notify(self, notice: Notice, names: Collection[str] | None = None) -> None:
        """Queue a notice for those of the named destinations, or of all, that take it."""
        for name, queue in self._queues.items():
            if (names is None or name in names) and queue.destination.takes(notice):
                queue.put(_Job(notice, time.monotonic()))

    def problems(self) -> list[str]:
        """The destinations with a delivery that is being retried, or whose last failed within the hour."""
        return [
            f"the last delivery to {name} {why}"
            for name, each in self._queues.items()
            if (why := each.problem())
        ]

    def close(self, timeout_s: float = 10.0) -> None:
        """Wait that long at most for the queues to empty. What is left is recorded as failed."""
        deadline = time.monotonic() + timeout_s
        for queue in self._queues.values():
            queue.close(max(deadline - time.monotonic(), 0))


@dataclass(eq=False)
class _Job:
    news: Alert | Notice
    queued_s: float
    wanted: bool = True
    attempts: int = 0
    due_s: float = 0.0
    held_until_ns: int = 0
    detail: str = ""


class _Queue:
    def __init__(
        self,
        destination: Destination,
        record: Callable[[Delivery], object],
        note: Callable[[Delivery], object],
    ) -> None:
        self.destination = destination
        self._failure: tuple[float, str] | None = None
        self._sink: Any = destination.sink
        self._takes_earlier = "earlier" in inspect.signature(self._sink.send).parameters
        self._record, self._note = record, note
        self._jobs: list[_Job] = []
        self._histories: dict[str, AlertHistory] = {}
        self._changed = threading.Condition()
        self._closing = False
        self._thread = threading.Thread(target=self._run, name=f"destination {destination.name}", daemon=True)
        self._thread.start()

    def problem(self) -> str | None:
        if cause := next((job.detail for job in list(self._jobs) if job.detail), None):
            return f"is being retried ({cause})"
        failure = self._failure
        return (
            f"failed ({failure[1]})" if failure and time.monotonic() - failure[0] < _FAILURE_SHOWN_S else None
        )

    def put(self, job: _Job) -> None:
        with self._changed:
            self._jobs.append(job)
            self._changed.notify()

    def put_alert(self, alert: Alert, deliver: bool) -> None:
        destination = self.destination
        with self._changed:
            history = self._history(alert)
            wanted = (destination.exercises or not alert.exercise) and (
                destination.takes_every_alert
                or history.is_followed(alert.version)
                or (alert.kind != "cancel" and destination.is_concerned(alert))
            )
            alert = destination.with_own_sites(alert)
            if wanted:
                history.offered[alert.version] = alert
            if deliver:
                self.put(_Job(alert, time.monotonic(), wanted))

    def note_sent(self, alert: Alert) -> None:
        with self._changed:
            history, alert = self._history(alert), self.destination.with_own_sites(alert)
            history.offered[alert.version] = history.sent[alert.version] = alert

    def close(self, timeout_s: float) -> None:
        with self._changed:
            self._closing = True
            self._changed.notify()
        self._thread.join(timeout_s)
        for job in list(self._jobs):
            self._end(job, "failed", job.detail or "stopped before it was delivered")

    def _history(self, alert: Alert) -> AlertHistory:
        history = self._histories[alert.id] = self._histories.pop(alert.id, AlertHistory())
        if len(self._histories) > _KEPT_EARTHQUAKES:
            del self._histories[next(iter(self._histories))]
        return history

    def _run(self) -> None:
        while job := self._next():
            if len(self._jobs) > _MAX_QUEUE:
                self._end(job, "superseded", job.detail)
            elif isinstance(job.news, Alert):
                self._deliver(job, job.news)
            else:
                self._attempt(job, self._sink.send_notice, job.news)

    def _next(self) -> _Job | None:
        with self._changed:
            while self._jobs or not self._closing:
                now_s = time.monotonic()
                ready = [job for job in self._jobs if job.due_s <= now_s or self._newer(job)]
                if ready:  # Warnings go ahead of news of the system.
                    return min(ready, key=lambda job: getattr(job.news, "type", "onsite") != "onsite")
                self._changed.wait(min((job.due_s - now_s for job in self._jobs), default=None))
            return None

    def _newer(self, job: _Job) -> Alert | None:
        """The next version of the same alert, if one is waiting."""
        alert = job.news
        if not isinstance(alert, Alert):
            return None
        waiting = (other.news for other in self._jobs if isinstance(other.news, Alert))
        return next((each for each in waiting if each.id == alert.id and each.version > alert.version), None)

    def _deliver(self, job: _Job, alert: Alert) -> None:
        with self._changed:
            history = self._history(alert)
            told, earlier = history.as_told(alert), history.earlier(alert)
            is_superseded = history.is_stale(alert.version) or self._gives_way(job, told)
        is_update = told.kind == "update"
        if not job.wanted:
            self._end(job, "skipped", "an exercise" if alert.exercise > self.destination.exercises else "")
        elif is_superseded:
            self._end(job, "superseded", job.detail)
        elif is_update and hasattr(self._sink, "is_news") and not self._sink.is_news(told, earlier[-1]):
            self._end(job, "skipped", "too small a change")
        elif is_update and not job.held_until_ns and alert.issued_ns < history.next_update_ns:
            job.held_until_ns = history.next_update_ns
            job.due_s = job.queued_s + (history.next_update_ns - alert.issued_ns) / NS
        elif self._attempt(job, self._send, told, earlier, time.monotonic() - job.queued_s):
            with self._changed:
                history.sent[alert.version] = told
                pause_ns = round(NS / self.destination.max_per_s)
                history.next_update_ns = max(alert.issued_ns, job.held_until_ns) + pause_ns

    def _send(self, alert: Alert, earlier: list[Alert], late_s: float) -> None:
        if getattr(self._sink, "counts_down", False):
            alert = replace(alert, sites=tuple(replace(s, seconds=s.seconds - late_s) for s in alert.sites))
        self._sink.send(alert, **{"earlier": earlier} if self._takes_earlier else {})

    def _gives_way(self, job: _Job, told: Alert) -> bool:
        newer = self._newer(job)
        if newer is None or job.attempts:
            return newer is not None
        is_overtaken = job.held_until_ns > 0 and (
            newer.issued_ns <= job.held_until_ns or newer.kind == "cancel"
        )
        waited_s = time.monotonic() - max(job.queued_s, job.due_s)
        return told.kind == "update" and (is_overtaken or waited_s > _STALE_S)

    def _attempt(self, job: _Job, send: Callable[..., object], *arguments: Any) -> bool:
        job.attempts += 1
        try:
            send(*arguments)
        except Exception as error:  # A sink may be anyone's code, and its errors may quote a secret address.
            job.detail = str(error) if isinstance(error, DeliveryError) else type(error).__name__
            job.detail = getattr(error, "strerror", None) or job.detail
            if job.attempts > len(RETRY_WAITS_S) or getattr(error, "final", False):
                self._end(job, "failed", job.detail)
            else:
                job.due_s = time.monotonic() + RETRY_WAITS_S[job.attempts - 1]
                self._report(job, "retrying", job.detail)
            return False
        self._end(job, "delivered")
        return True

    def _end(self, job: _Job, state: Any, detail: str = "") -> None:
        with self._changed:
            if job not in self._jobs:
                return
            self._jobs.remove(job)
        self._report(job, state, detail)

    def _report(self, job: _Job, state: Any, detail: str) -> None:
        name, news = self.destination.name, job.news
        version = news.version if isinstance(news, Alert) else 1
        if state == "failed":
            log.warning("%s version %d did not reach %s: %s", news.id, version, name, detail)
            self._failure = time.monotonic(), detail
        elif state == "delivered":
            self._failure = None
        if getattr(news, "type", None) != "heartbeat":
            record = self._note if state == "retrying" else self._record
            record(Delivery(news.id, version, name, state, job.attempts, time.time_ns(), detail))
