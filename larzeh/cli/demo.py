"""larzeh demo: a real record picked and drawn, then a simulated network catalogued and replayed."""

from pathlib import Path

import click

from larzeh.cli._options import open_in_browser


@click.command()
@click.option(
    "--output",
    "-o",
    type=click.Path(file_okay=False, path_type=Path),
    default="larzeh-demo",
    metavar="DIR",
    help="The folder for what the demo makes.",
)
@click.option(
    "--serve",
    type=click.IntRange(0, 65535),
    is_flag=False,
    flag_value=0,
    metavar="[PORT]",
    help="Show the alert in the browser, in real time, until Ctrl-C. With no PORT, a free one is taken.",
)
def command(output: Path, serve: int | None) -> None:
    """Pick a real earthquake, catalogue a simulated swarm, and raise an alert. Nothing is downloaded."""
    if serve is not None:
        from larzeh.web.assets.libraries import require_packages

        require_packages()
    _pick_real_record(output)
    _catalogue_simulated_swarm(output)
    _replay_simulated_network(output, serve)


def _pick_real_record(folder: Path) -> None:
    import obspy

    from larzeh.archive.api import pick
    from larzeh.archive.outputs.formats import write_picks
    from larzeh.results import ResultsFolder

    record, plot = folder / "record.mseed", folder / "picks.png"
    results = ResultsFolder(
        folder, "larzeh demo", [record.name, plot.name], lambda _: (folder / "swarm/stations.xml").exists()
    )
    click.secho("1. A real local earthquake: ObsPy's example, from station RJOB of BayernNetz", bold=True)
    click.echo(f"\n$ larzeh pick {record} --plot {plot}")
    with results.writing() as scratch:
        obspy.read().write(str(scratch / record.name), format="MSEED")
        write_picks(pick(scratch / record.name, plot=scratch / plot.name))
    click.echo(f"\nThe waveforms, scalogram, probability curves and picks are drawn in {plot}\n")


def _catalogue_simulated_swarm(folder: Path) -> None:
    from larzeh.archive.jobs.runner import Executor, Run
    from larzeh.cataloguing.run import make_catalogue
    from larzeh.cataloguing.stages import Plan
    from larzeh.network.simulator import write_swarm
    from larzeh.waveforms.stations import read_stations

    swarm, results = folder / "swarm", folder / "catalogue"
    waveforms, stations, truth = swarm / "waveforms", swarm / "stations.xml", swarm / "catalog.csv"
    scenario = write_swarm(swarm)
    click.secho(
        f"2. A simulated swarm of {len(scenario.earthquakes)} earthquakes, made into a catalogue", bold=True
    )
    click.echo(
        f"\n$ larzeh catalogue {waveforms} --stations {stations} --reference {truth} --output {results}"
    )
    plan = Plan(read_stations(stations), station_files=(str(stations),))
    for line in make_catalogue(Run(Executor()), plan, [waveforms], results, (), truth):
        click.echo(line)
    click.echo(f"\nThe map and the charts are in {results / 'report.html'}\n")


def _replay_simulated_network(folder: Path, port: int | None) -> None:
    from larzeh.cli import replay
    from larzeh.network.simulator import write_scenario

    network, results = folder / "network", folder / "replay"
    waveforms, stations, sites = network / "waveforms", network / "stations.xml", network / "sites.csv"
    scenario = write_scenario(network)
    quake = scenario.earthquakes[0]
    click.secho(
        f"3. A simulated M{quake.magnitude} at {quake.latitude} N, {quake.longitude} E,"
        f" heard by {len(scenario.stations)} simulated stations",
        bold=True,
    )
    typed = f"larzeh replay {waveforms} --stations {stations} --sites {sites} --output {results}"
    click.echo(f"\n$ {typed}" if port is None else f"\n$ {typed} --speed 1 --serve {port}")
    files = {"inputs": [waveforms], "stations": [stations], "sites": sites, "output": results}
    speed = None if port is None else 1
    click.get_current_context().invoke(replay.command, **files, speed=speed, serve=port, on_serving=_invite)
    click.echo(f"\nThe events and alerts are in {results}")


def _invite(url: str) -> None:
    click.secho(f"\nOpen {url} now. The alert comes in about 20 seconds.\n", bold=True)
    open_in_browser(url)
