"""Where alerts go: files, signed webhooks, and SMS, mail or chat through Apprise."""

import base64
import binascii
import copy
import hmac
import json
import os
import re
import time
import urllib.error
import urllib.request
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Protocol
from urllib.parse import quote, urlsplit

from larzeh.errors import LarzehError, UsageError
from larzeh.files import atomic_path
from larzeh.network.alerts import cap
from larzeh.network.alerts.notices import Notice
from larzeh.network.messages.alert import Alert
from larzeh.seismology.geometry import distance_km

ENTRY_POINT_GROUP = "larzeh.sinks"
SINKS = {
    "webhook": "larzeh.network.sinks:Webhook",
    "apprise": "larzeh.network.sinks:AppriseSink",
    "jsonl": "larzeh.network.sinks:JsonLines",
    "cap": "larzeh.network.sinks:CapFolder",
}
LOCAL = ("jsonl", "cap")
"""The types that reach no person, and so take exercises unless told not to."""
_MIN_SECRET_BYTES = 16
_INTENSITY_STEP = 1.0
_MOVE_KM = 50.0
"""A text message is also corrected for this change at a site, or this move of the epicentre."""
_TARGET_LISTS = re.compile(r"targets|target_\w+|channels|rooms|topics|devices|groups|phone")
"""Where Apprise's services keep their numbers and addresses."""


class Sink(Protocol):
    """Made by calling its entry point with the destination's options as keywords.

    If `send` has a parameter `earlier`, it is given the versions that this destination already has. A sink
    with a method `send_notice(notice)` can also take on-site warnings and faults. If `targets()` gives sinks
    by name, each is a destination of its own. With `counts_down` true, a delay comes off the sites' seconds.
    """

    def send(self, alert: Alert) -> None:
        """Make one attempt, on a thread of this sink's own, and raise if it fails."""
        ...


class DeliveryError(LarzehError):
    """A failed attempt, in words that hold no secret. It is not repeated if `final`."""

    def __init__(self, message: str, final: bool = False) -> None:
        super().__init__(message)
        self.final = final


def json_line(news: Alert | Notice) -> str:
    return json.dumps(news.to_dict()) + "\n"


class JsonLines:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = Path(path)

    def send(self, alert: Alert | Notice) -> None:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        with self._path.open("ab", buffering=0) as file:
            end, line = file.tell(), json_line(alert).encode()
            if file.write(line) < len(line):
                file.truncate(end)
                raise DeliveryError("the disk is full")

    send_notice = send


class CapFolder:
    is_cap = True

    def __init__(self, path: str | os.PathLike[str], sender: str | None = None) -> None:
        self._folder, self._sender = Path(path), sender

    def send(self, alert: Alert, earlier: Sequence[Alert] = ()) -> None:
        self._write(cap.identifier(alert), alert.exercise, cap.to_cap(alert, earlier, self._sender))

    def send_notice(self, notice: Notice) -> None:
        self._write(notice.id, notice.exercise, cap.onsite_to_cap(notice, self._sender))

    def _write(self, identifier: str, is_exercise: bool, message: bytes) -> None:
        # A replay of a real earthquake gives its alerts the ids that the real ones had.
        name = re.sub(r"[^\w.-]", "_", identifier) + (".exercise" if is_exercise else "")
        with atomic_path(self._folder / f"{name}.xml") as scratch:
            scratch.write_bytes(message)


class _NoRedirect(urllib.request.HTTPRedirectHandler):
    def redirect_request(self, *_: Any, **__: Any) -> None:
        return None


class Webhook:
    """POSTs the alert as JSON or CAP, signed as the Standard Webhooks specification says."""

    def __init__(
        self, url: str, secret: str, format: str = "json", timeout_s: float = 5.0, sender: str | None = None
    ) -> None:
        if not _is_web_address(str(url)):
            raise UsageError(
                "a webhook's url must be http(s)://HOST/PATH, in ASCII, with no user or password"
            )
        if format not in ("json", "cap") or not 0 < timeout_s <= 60:
            raise UsageError(
                "a webhook's format must be json or cap, and its timeout_s above 0 and at most 60"
            )
        self._url, self._key, self._timeout_s = url, _key(str(secret)), timeout_s
        self.is_cap, self._sender = format == "cap", sender
        self._opener = urllib.request.build_opener(_NoRedirect)

    def send(self, alert: Alert, earlier: Sequence[Alert] = ()) -> None:
        body = (
            cap.to_cap(alert, earlier, self._sender) if self.is_cap else json.dumps(alert.to_dict()).encode()
        )
        self._post(f"{alert.id}-{alert.version}", body)

    def send_notice(self, notice: Notice) -> None:
        body = (
            cap.onsite_to_cap(notice, self._sender) if self.is_cap else json.dumps(notice.to_dict()).encode()
        )
        self._post(quote(notice.id), body)

    def _post(self, name: str, body: bytes) -> None:
        timestamp = str(int(time.time()))
        digest = hmac.digest(self._key, f"{name}.{timestamp}.".encode() + body, "sha256")
        headers = {
            "Content-Type": "application/cap+xml" if self.is_cap else "application/json",
            "User-Agent": "larzeh",
            "webhook-id": name,
            "webhook-timestamp": timestamp,
            "webhook-signature": f"v1,{base64.b64encode(digest).decode()}",
        }
        try:
            self._opener.open(
                urllib.request.Request(self._url, body, headers), timeout=self._timeout_s
            ).close()
        except urllib.error.HTTPError as error:
            error.close()
            raise DeliveryError(
                f"HTTP {error.code}", error.code < 500 and error.code not in (408, 429)
            ) from None
        except urllib.error.URLError as error:
            raise DeliveryError(str(error.reason)) from None


def _is_web_address(url: str) -> bool:
    try:
        parts = urlsplit(url)
        sound = (
            parts.scheme in ("http", "https") and parts.hostname and parts.port != 0 and not parts.username
        )
    except ValueError:
        return False
    return bool(sound and re.fullmatch(r"[!-~]+", url))


def _key(secret: str) -> bytes:
    try:
        key = base64.b64decode(secret[6:], validate=True) if secret.startswith("whsec_") else secret.encode()
    except binascii.Error:
        raise UsageError("a webhook's secret that starts with whsec_ must go on in base64") from None
    if len(key) < _MIN_SECRET_BYTES:
        raise UsageError(f"a webhook's secret needs at least {_MIN_SECRET_BYTES} characters")
    return key


class AppriseSink:
    """SMS, mail and chat. People get the first alert, a cancel, and an update only if it differs much."""

    counts_down = True

    def __init__(self, url: str, update_step: float = 0.5) -> None:
        import apprise

        self._apprise = apprise.Apprise()
        self._step = update_step
        if not self._apprise.add(str(url)):
            raise UsageError("Apprise does not understand a receiver's url; see its list of services")

    def targets(self) -> dict[str, "AppriseSink"]:
        """A sink for each number or address. Apprise would pause between them, and fail all for one."""
        sinks = {}
        for number, (service, target) in enumerate(each for one in self._apprise for each in _singly(one)):
            sink = sinks[f"{number + 1} {target}".strip()] = copy.copy(self)
            sink._apprise = type(self._apprise)(service)
        return sinks if len(sinks) > 1 else {}

    def is_news(self, update: Alert, last: Alert) -> bool:
        """Whether an update corrects the last message by enough, up or down, to be worth another."""
        before = {site.name: site.intensity for site in last.sites}
        return (
            _differs(update.magnitude, last.magnitude, self._step)
            or any(_differs(site.intensity, before.get(site.name), _INTENSITY_STEP) for site in update.sites)
            or distance_km(update.latitude, update.longitude, last.latitude, last.longitude) >= _MOVE_KM
        )

    def send(self, alert: Alert, earlier: Sequence[Alert] = ()) -> None:
        self._notify(cap.headline(alert), cap.description(alert, earlier[-1] if earlier else None))

    def send_notice(self, notice: Notice) -> None:
        self._notify(notice.title, notice.text)

    def _notify(self, title: str, text: str) -> None:
        if not self._apprise.notify(title=title, body=text, body_format="text"):
            raise DeliveryError("the service did not take the message")


def _singly(service: Any) -> list[tuple[Any, str]]:
    """A copy of one of Apprise's services for each of its targets, with the end of a telephone's number."""
    lists = {
        name: targets
        for name, targets in vars(service).items()
        if _TARGET_LISTS.fullmatch(name) and isinstance(targets, list)
    }
    if "targets" in lists:
        lists.pop("channels", None)  # These are then ways of reaching them, such as SMS.
    copies = []
    for name, targets in lists.items():
        for target in targets:
            single = copy.copy(service)
            vars(single).update({each: [] for each in lists} | {name: [target]})
            phone = re.search(r"(?<![^'])\+?\d{5,11}(\d{4})(?![^'])", str(target))
            copies.append((single, f"(...{phone[1]})" if phone else ""))
    # If the service counts otherwise, these were not its targets, or not all of them.
    are_all = len(copies) == len(service) or getattr(service, "batch", False)
    return copies if copies and are_all and all(len(each) == 1 for each, _ in copies) else [(service, "")]


def _differs(value: float | None, before: float | None, step: float) -> bool:
    return value is not None and (before is None or round(abs(value - before), 2) >= step)
