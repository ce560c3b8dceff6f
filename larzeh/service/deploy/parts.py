"""The nodes and centres of a deployment: each one's config, and what the bus lets it do."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from larzeh.errors import UsageError
from larzeh.pickers.registry import DEFAULT_MODEL
from larzeh.service.bus import subjects
from larzeh.service.config import VERSION, SourceConfig, checked_name, select_codes
from larzeh.service.deploy.bus_servers import bus_folders
from larzeh.service.deploy.plan import Deployment, bracketed
from larzeh.service.deploy.settings_file import SettingsFile
from larzeh.tables.schema import validated
from larzeh.waveforms.stations import Stations

_OWN_FOLDERS = ("nats", "authority", "subscriber")
_ARCHIVE = "archive"


@dataclass(frozen=True)
class Part:
    name: str
    role: str
    """node, centre or subscriber"""
    config: dict[str, Any]
    permissions: dict[str, Any]


def plan_parts(plan: Deployment, stations: Stations, settings: SettingsFile) -> list[Part]:
    everyone = select_codes(stations, ["*"])
    groups = {name: select_codes(stations, patterns) for name, patterns in plan.nodes.items()}
    owners: dict[str, str] = {}
    for name, codes in groups.items():
        for code in codes:
            if owners.setdefault(code, name) != name:
                raise UsageError(f"{code} is in the nodes {owners[code]} and {name}; keep it in one")
    rest = [code for code in everyone if code not in owners]
    others = (
        [(code.replace(".", "-"), [code]) for code in rest] if plan.node_per_station else [("node", rest)]
    )
    clusters = [("main", ["*"]), *[("standby", ["*"])] * plan.standby, *plan.clusters.items()]
    for _, patterns in clusters:
        select_codes(stations, patterns)
    parts = [_centre(plan, name, patterns, number) for number, (name, patterns) in enumerate(clusters)]
    parts += [
        part for name, codes in (*groups.items(), *others) if codes for part in _nodes(plan, name, codes)
    ]
    for number, part in enumerate(parts):
        part.config["monitor"] = {"port": _numbered(plan.monitor_port, number)}
        if part.role == "centre":
            part.config["warning"] = settings.warning
        elif "picker" in part.config and settings.onsite_cm:
            part.config["onsite_cm"] = settings.onsite_cm
    _check_names([part.name for part in parts], bus_folders(plan))
    _check_ports(plan, parts)
    return [*parts, _subscriber()]


def _numbered(first_port: int, number: int) -> int:
    """Port 0 takes a free one at each start."""
    return first_port and first_port + number


def _check_ports(plan: Deployment, parts: Sequence[Part]) -> None:
    users = {port: "--port" for _, port in plan.bus_addresses}
    for key in ("web", "monitor"):
        for port in filter(None, (part.config[key]["port"] for part in parts if key in part.config)):
            flag = f"--{key}-port"
            if port > 65535:
                raise UsageError(f"{flag} counts up for each part, and passes 65535; choose a lower one")
            if users.setdefault(port, flag) != flag:
                raise UsageError(f"{users[port]} and {flag} both come to port {port}; move them apart")


def _check_names(names: Sequence[str], reserved: Sequence[str]) -> None:
    taken = {*_OWN_FOLDERS, *reserved}
    for name in names:
        try:
            checked_name(name)
        except ValueError as error:
            raise UsageError(f"{name[:60]!r}: {error}") from None
        if name.lower() in taken:
            raise UsageError(f"the name {name} is taken; choose another")
        taken.add(name.lower())


def _common(plan: Deployment, name: str) -> dict[str, Any]:
    servers = [f"{bracketed(host)}:{port}" for host, port in plan.bus_addresses]
    return {
        "version": VERSION,
        "name": name,
        "stations": "stations",
        "state": "state",
        "drill": plan.drill,
        "bus": {"servers": servers, "ca": "ca.pem", "certificate": "certificate.pem", "key": "key.pem"},
    }


def _permissions(name: str, publish: Sequence[str], subscribe: Sequence[str] = ()) -> dict[str, Any]:
    return {
        "publish": {"allow": [*publish]},
        "subscribe": {"allow": [*subscribe, f"{subjects.inbox(name)}.>"]},
    }


def _centre(plan: Deployment, name: str, patterns: Sequence[str], number: int) -> Part:
    config = _common(plan, name) | {
        "cluster": list(patterns),
        "web": {"port": _numbered(plan.web_port, number), "token_file": "operator-token"},
    }
    if plan.archive_days:
        config["archives"] = [f"../*/{_ARCHIVE}"]
    if plan.bus_servers > 1:
        config["store"] = {"replicas": plan.bus_servers}
    spoken = (
        subjects.LEDGER,
        subjects.ALERTS,
        subjects.ACTIONS,
        subjects.centre_status(name),
        subjects.ask(">"),
    )
    calls = "STREAM.INFO", "STREAM.CREATE", "CONSUMER.CREATE", "CONSUMER.MSG.NEXT"
    publish = [*spoken, *(f"$JS.API.{call}.>" for call in calls)]
    return Part(name, "centre", config, _permissions(name, publish, ["larzeh.>"]))


def _reading(stream: str) -> list[str]:
    return [f"$JS.API.CONSUMER.{call}.{stream}.>" for call in ("CREATE", "MSG.NEXT")]


def _nodes(plan: Deployment, name: str, codes: Sequence[str]) -> Iterator[Part]:
    source: dict[str, Any] = {"seedlink": plan.seedlink[0], "backup": list(plan.seedlink[1:])}
    if plan.channels:
        source["channels"] = validated(
            SourceConfig, source | {"channels": ",".join(plan.channels)}, None
        ).channels
    source["stations"] = list(codes)
    reads, hears = [], [subjects.ask(code) for code in codes]
    if plan.gateways:
        stored = [subjects.waveform(name, code) for code in codes]
        publish = [subjects.node_status(name), *stored, *map(subjects.unstored, stored)]
        config = _common(plan, name) | {"send": "waveforms", "sources": [source]}
        yield Part(name, "node", config, _permissions(name, publish))
        source, reads = {"gateway": name, "stations": list(codes)}, _reading(subjects.WAVEFORM_STREAM)
        hears.append(subjects.unstored(subjects.waveform(name)))
        name = f"{name}-picker"
    model = plan.model_file.name if plan.model_file else plan.model or DEFAULT_MODEL
    config = _common(plan, name) | {"sources": [source], "picker": {"model": model}}
    if plan.archive_days:
        config["archive"] = {"folder": _ARCHIVE, "days": plan.archive_days, "gb": plan.archive_gb}
    publish = [subjects.node_status(name), *reads, *map(subjects.station, codes)]
    permissions = _permissions(name, publish, hears)
    yield Part(name, "node", config, permissions | {"allow_responses": True})


def _subscriber() -> Part:
    """A credential for a program that only reads alerts."""
    name = "subscriber"
    return Part(name, name, {}, _permissions(name, _reading(subjects.ALERT_STREAM), [subjects.ALERTS]))
