"""larzeh demo: a real record picked and drawn, then a simulated earthquake through the whole network."""

from pathlib import Path

import click


@click.command()
@click.option(
    "--output",
    "-o",
    type=click.Path(file_okay=False, path_type=Path),
    default="larzeh-demo",
    metavar="DIR",
    help="The folder for what the demo makes.",
)
def command(output: Path) -> None:
    """Pick a real earthquake, then raise an alert for a simulated one. Nothing is downloaded."""
    _pick_real_record(output)
    _replay_simulated_network(output)


def _pick_real_record(folder: Path) -> None:
    import obspy

    from larzeh.archive.api import pick
    from larzeh.archive.formats import write_picks
    from larzeh.files import atomic_path

    record, plot = folder / "record.mseed", folder / "picks.png"
    click.secho("1. A real local earthquake: ObsPy's example, from station RJOB of BayernNetz", bold=True)
    with atomic_path(record) as scratch:
        obspy.read().write(str(scratch), format="MSEED")
    click.echo(f"\n$ larzeh pick {record} --plot {plot}")
    write_picks(pick(record, plot=plot))
    click.echo(f"\nThe waveforms, scalogram, probability curves and picks are drawn in {plot}\n")


def _replay_simulated_network(folder: Path) -> None:
    from larzeh.cli.replay import run_replay
    from larzeh.network.simulator import write_scenario

    network, results = folder / "network", folder / "replay"
    waveforms, stations, sites = network / "waveforms", network / "stations.xml", network / "sites.csv"
    scenario = write_scenario(network)
    quake = scenario.earthquakes[0]
    click.secho(
        f"2. A simulated M{quake.magnitude} at {quake.latitude} N, {quake.longitude} E,"
        f" heard by {len(scenario.stations)} simulated stations",
        bold=True,
    )
    click.echo(f"\n$ larzeh replay {waveforms} --stations {stations} --sites {sites} --output {results}")
    run_replay([waveforms], stations, results, sites=sites)
    click.echo(f"\nThe events and alerts are in {results}")
