"""The options of a deployment, and the file that keeps them for the next `larzeh deploy --add`."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter

from larzeh.errors import UsageError
from larzeh.files import atomic_path
from larzeh.pickers.registry import DEFAULT_MODEL
from larzeh.service.config import ARCHIVE_DAYS, ARCHIVE_GB, NATS_PORT, SEEDLINK_PORT, host_and_port

VERSION = 1
ROUTE_PORT_OFFSET = 2000
"""The servers of a cluster listen for each other this far above their own ports, as 6222 is above 4222."""
_FILE = Path("authority", "options.json")


@dataclass(frozen=True)
class Deployment:
    """`nodes` and `clusters` are station patterns by name. `hosts` are the bus's addresses, best first."""

    stations: Path | Sequence[Path]
    seedlink: Sequence[str] = (f"127.0.0.1:{SEEDLINK_PORT}",)
    channels: Sequence[str] = ()
    hosts: Sequence[str] = ("127.0.0.1",)
    port: int = NATS_PORT
    bus_servers: int = 1
    web_port: int = 8080
    monitor_port: int = 9470
    nodes: Mapping[str, Sequence[str]] = field(default_factory=dict)
    node_per_station: bool = False
    gateways: bool = False
    clusters: Mapping[str, Sequence[str]] = field(default_factory=dict)
    standby: bool = False
    model: str | None = None
    settings: Path | None = None
    drill: bool = False
    archive_days: int = ARCHIVE_DAYS
    archive_gb: float = ARCHIVE_GB

    @property
    def station_paths(self) -> list[Path]:
        return [self.stations] if isinstance(self.stations, Path) else list(self.stations)

    @property
    def model_file(self) -> Path | None:
        path = Path(self.model or DEFAULT_MODEL)
        return path if path.suffix and path.is_file() else None

    @property
    def bus_addresses(self) -> list[tuple[str, int]]:
        """One server's links, or a cluster's servers. On one host those take one port after another."""
        if self.bus_servers > 1 and len(self.hosts) == 1:
            return [(self.hosts[0], self.port + number) for number in range(self.bus_servers)]
        return [(host, self.port) for host in self.hosts]

    def check(self) -> None:
        try:
            for address in self.seedlink:
                host_and_port(address, SEEDLINK_PORT, ["seedlink"])
            for host in self.hosts:
                is_bare = host_and_port(bracketed(host), NATS_PORT) == (host.lower(), NATS_PORT)
                if not is_bare or host in ("0.0.0.0", "::"):
                    raise ValueError
        except ValueError as error:
            raise UsageError(
                "write --seedlink as HOST:PORT, and --host as a name or address that nodes reach, "
                "without a port"
            ) from error
        if self.bus_servers == 1:
            return
        if len(set(self.bus_addresses)) != self.bus_servers:
            raise UsageError(f"give one --host for all {self.bus_servers} bus servers, or its own for each")
        if self.bus_addresses[-1][1] + ROUTE_PORT_OFFSET > 65535:
            raise UsageError(f"a cluster also uses --port plus {ROUTE_PORT_OFFSET}; choose a lower one")


def bracketed(host: str) -> str:
    return f"[{host}]" if ":" in host else host


def save_plan(plan: Deployment, output: Path) -> None:
    plan = replace(
        plan,
        stations=[path.resolve() for path in plan.station_paths],
        model=str(plan.model_file.resolve()) if plan.model_file else plan.model,
        settings=plan.settings and plan.settings.resolve(),
    )
    with atomic_path(output / _FILE) as scratch:
        scratch.write_text(json.dumps({"version": VERSION, **asdict(plan)}, indent=1, default=str) + "\n")


def extended_plan(output: Path, given: Mapping[str, Any]) -> Deployment:
    """The last plan of a deployment, with these options. Station files, nodes and clusters are added to it.

    New station files come first, so they win where the old ones disagree.
    """
    last = _last_plan(output / _FILE)
    paths = [*(path.resolve() for path in given.get("stations", ())), *last.station_paths]
    joined: dict[str, Any] = {"stations": list(dict.fromkeys(paths))}
    for key in ("nodes", "clusters"):
        groups, more = getattr(last, key), given.get(key, {})
        joined[key] = {
            name: list(dict.fromkeys([*groups.get(name, ()), *more.get(name, ())])) for name in groups | more
        }
    return replace(last, **{**given, **joined})


def _last_plan(path: Path) -> Deployment:
    try:
        values = json.loads(path.read_bytes())
        if (version := values.pop("version")) > VERSION:
            raise UsageError(f"{path}: version {version} is newer than {VERSION}; upgrade Larzeh")
        return TypeAdapter(Deployment).validate_python(values)
    except (OSError, ValueError, TypeError, KeyError, AttributeError) as error:
        raise UsageError(
            f"{path}: missing or damaged, so the last options are unknown; deploy once with all of them"
        ) from error
