"""Writes the folder of the NATS server, or those of a cluster of them."""

import json
import shutil
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from larzeh.service.config import VERSION, is_loopback
from larzeh.service.deploy import certificates
from larzeh.service.deploy.certificates import Identity
from larzeh.service.deploy.folders import open_authority, write_identity, write_unit
from larzeh.service.deploy.plan import ROUTE_PORT_OFFSET, Deployment, bracketed


def bus_folders(plan: Deployment) -> list[str]:
    return ["nats"] if plan.bus_servers == 1 else [f"nats-{n + 1}" for n in range(plan.bus_servers)]


def write_bus(output: Path, plan: Deployment, permissions: Mapping[str, Any], authority: Identity) -> None:
    """`permissions` are those of each part, by its name."""
    users = [json.dumps({"user": f"CN={name}", "permissions": each}) for name, each in permissions.items()]
    hosts = [*plan.hosts, "127.0.0.1", "localhost"]
    beside = shutil.which("nats-server", path=Path(sys.executable).parent)
    for name, (host, port) in zip(bus_folders(plan), plan.bus_addresses, strict=False):
        folder = output / name
        listen = bracketed(host) if all(map(is_loopback, plan.hosts)) else "0.0.0.0"
        write_identity(folder, certificates.issue_server(authority, hosts), authority)
        lines = [
            f"# Larzeh deployment, version {VERSION}. `larzeh deploy` replaces this file. Run NATS here.",
            f'listen: "{listen}:{port}"',
            "max_connections: 65000",
            'ping_interval: "10s"',
            'jetstream { store_dir: "state", sync_interval: always, max_file_store: 1TB }',
            *_tls("", "verify_and_map"),
            *(_cluster(folder, plan, hosts, listen, port) if plan.bus_servers > 1 else ()),
            "authorization { users: [",
            *(f"  {user}" for user in users),
            "] }",
        ]
        (folder / "nats.conf").write_text("\n".join(lines) + "\n")
        write_unit(folder, "bus", [beside or shutil.which("nats-server") or "nats-server", "-c", "nats.conf"])


def _tls(folder: str, check: str) -> list[str]:
    files = f'ca_file: "{folder}ca.pem", cert_file: "{folder}certificate.pem", key_file: "{folder}key.pem"'
    return [f"tls {{ {files}", f"      {check}: true, timeout: 5 }}"]


def _cluster(folder: Path, plan: Deployment, hosts: Sequence[str], listen: str, port: int) -> list[str]:
    # Whoever joins as a server may publish anything, so a node's certificate must not do for that.
    authority = open_authority(folder.parent / "authority" / "cluster")
    write_identity(
        folder / "cluster", certificates.issue_server(authority, hosts, also_client=True), authority
    )
    routes = [f"nats://{bracketed(host)}:{each + ROUTE_PORT_OFFSET}" for host, each in plan.bus_addresses]
    return [
        f'server_name: "{folder.name}"',
        "cluster {",
        '  name: "larzeh"',
        f'  listen: "{listen}:{port + ROUTE_PORT_OFFSET}"',
        f"  routes: {json.dumps(routes)}",
        "  no_advertise: true",
        '  ping_interval: "1s"',
        *(f"  {line}" for line in _tls("cluster/", "verify")),
        "}",
    ]
