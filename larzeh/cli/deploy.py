from collections.abc import Callable, Sequence
from pathlib import Path
from shlex import quote
from typing import Any

import click
from click.core import ParameterSource

from larzeh.errors import LarzehError, UsageError

_LISTED = 12


def _groups(_: click.Context, __: click.Parameter, given: Sequence[str]) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for text in given:
        name, _equals, stations = text.partition("=")
        if not (patterns := stations.replace(",", " ").split()):
            raise click.BadParameter(f"write {text!r} as NAME=STATIONS, such as north=NC.*,BK.BRK")
        groups.setdefault(name.strip(), []).extend(patterns)
    return groups


@click.command()
@click.argument("stations", nargs=-1, type=click.Path(path_type=Path))
@click.option("--output", "-o", required=True, type=click.Path(path_type=Path), metavar="DIR")
@click.option("--add", is_flag=True, help="Keep DIR's last stations and options, and add those given.")
@click.option("--check", is_flag=True, help="Check every part in DIR, and write nothing.")
@click.option(
    "--settings",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Sites, policy and destinations, as `larzeh replay` takes them.",
)
@click.option(
    "--seedlink",
    multiple=True,
    default=["127.0.0.1:18000"],
    metavar="HOST:PORT",
    help="Where nodes read waveforms. Repeat it for backups.",
)
@click.option("--channels", multiple=True, metavar="SELECTORS", help="Such as HH?,HN?.  [default: all]")
@click.option(
    "--host",
    "hosts",
    multiple=True,
    default=["127.0.0.1"],
    help="The bus machine's name or address. Repeat it for backup links, or for each bus server.",
)
@click.option("--port", type=click.IntRange(1, 65535), default=4222, help="The bus's port.")
@click.option("--bus-servers", type=click.Choice([1, 3, 5]), default=1, help="Above 1, a NATS cluster.")
@click.option("--web-port", type=click.IntRange(0, 65535), default=8080, help="The first centre's web views.")
@click.option("--monitor-port", type=click.IntRange(0, 65535), default=9470, help="The first part's /health.")
@click.option(
    "--node",
    "nodes",
    multiple=True,
    callback=_groups,
    metavar="NAME=STATIONS",
    help="A node and its stations, such as north=NC.*,BK.BRK. The stations left over share one node.",
)
@click.option("--node-per-station", is_flag=True, help="Give each station left over a node of its own.")
@click.option(
    "--gateways", is_flag=True, help="Nodes forward waveforms, and each has a picker at the centre."
)
@click.option(
    "--cluster",
    "clusters",
    multiple=True,
    callback=_groups,
    metavar="NAME=STATIONS",
    help="A centre for some of the stations, beside the main one. Clusters may overlap.",
)
@click.option("--standby", is_flag=True, help="Add a second centre that sees all stations.")
@click.option("--model", metavar="NAME|FILE", help="The nodes' picker.  [default: stream]")
@click.option(
    "--archive-days",
    type=click.IntRange(0, 36500),
    default=30,
    help="Of waveforms that a node keeps; 0 for none.",
)
@click.option(
    "--archive-gb", type=click.FloatRange(0.001, 1e7), default=20.0, help="The most that each node keeps."
)
@click.option("--drill", is_flag=True, help="For recorded data: alerts are exercises.")
def command(output: Path, add: bool, check: bool, **options: Any) -> None:
    """Write configs, certificates, NATS configs and systemd units from station files.

    To add a station, run `larzeh deploy NEW.xml --output DIR --add`. Keys and edited configs are kept.
    """
    source = click.get_current_context().get_parameter_source
    given = {key: value for key, value in options.items() if source(key) is ParameterSource.COMMANDLINE}
    given = {key: value for key, value in given.items() if value != ()}
    if check:
        if given or add:
            raise UsageError("--check reads a deployment as it stands; give only --output with it")
        return _check(output)
    if not add and not options["stations"]:
        raise UsageError("name a station file; or with --add or --check, only the deployment's --output")
    from larzeh.service.deploy.bus_servers import bus_folders
    from larzeh.service.deploy.edits import hashes
    from larzeh.service.deploy.layout import write_deployment
    from larzeh.service.deploy.plan import Deployment, extended_plan

    plan, before = extended_plan(output, given) if add else Deployment(**options), hashes(output)
    parts = [part for part in write_deployment(plan, output) if part.config]
    click.echo(f"Wrote {output}. Each folder goes to the machine that runs it; keep authority/ to yourself.")
    for name in bus_folders(plan):
        click.echo(f"  (cd {quote(str(output / name))} && nats-server -c nats.conf)")
    for part in parts[:_LISTED]:
        click.echo(f"  larzeh {part.role} {quote(str(output / part.name / part.role))}.yaml")
    if len(parts) > _LISTED:
        click.echo(f"  and {len(parts) - _LISTED} more")
    if before:
        # The bus is given a new certificate each time, and its old one still holds.
        files = [name for name, _ in before.items() ^ hashes(output).items() if not name.endswith(".pem")]
        changed = sorted({name.partition("/")[0] for name in files})
        advice = f"Changed: {', '.join(changed)}. Copy those, send NATS a SIGHUP, and restart the others."
        click.echo(advice if changed else "Nothing has changed.")


def _check(output: Path) -> None:
    from larzeh.service.centre.main import CentreService
    from larzeh.service.config import CentreConfig, NodeConfig, load_config
    from larzeh.service.node.main import NodeService
    from larzeh.service.preflight import check_bus_server

    checks: dict[str, Callable[[Path], list[str]]] = {
        "nats.conf": lambda path: check_bus_server(path.parent),
        "centre.yaml": lambda path: CentreService.check(load_config(CentreConfig, path), path),
        "node.yaml": lambda path: NodeService.check(load_config(NodeConfig, path)),
    }
    paths = [path for name in checks for path in sorted(output.glob(f"*/{name}"))]
    if not paths:
        raise UsageError(f"{output}: holds no deployment; write one first")
    failures = 0
    for path in paths:
        try:
            for warning in checks[path.name](path):
                click.echo(f"warning: {path.parent.name}: {warning}", err=True)
        except LarzehError as error:
            click.echo(f"error: {path.parent.name}: {error}", err=True)
            failures += 1
    if failures:
        raise UsageError(f"{failures} of the {len(paths)} parts in {output} would not start")
    click.echo(f"{output}: all {len(paths)} parts are sound")
