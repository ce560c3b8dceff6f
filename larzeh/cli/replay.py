"""larzeh replay: recorded files through the whole early-warning chain."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from larzeh.cli._options import PATH, input_options, picker_options, speed_option, stations_option
from larzeh.errors import UsageError

if TYPE_CHECKING:
    from larzeh.network.replay import Replay
    from larzeh.network.settings import Settings
    from larzeh.waveforms.summary import Summary


@click.command()
@click.argument("inputs", nargs=-1, required=True, metavar="INPUT...")
@stations_option(required=True)
@click.option("--output", "-o", required=True, type=PATH, metavar="DIR", help="The folder for the results.")
@speed_option("max")
@click.option(
    "--chunk", type=click.FloatRange(0.01, 30), default=0.1, metavar="SECONDS", help="Packet length."
)
@click.option(
    "--records", is_flag=True, help="Play full 512-byte records, as digitisers send them, in place of chunks."
)
@click.option("--sites", type=PATH, metavar="FILE", help="CSV of places to warn: name, latitude, longitude.")
@click.option(
    "--settings", type=PATH, metavar="FILE", help="YAML: policy, velocity model, receivers and more."
)
@click.option(
    "--serve", type=click.IntRange(0, 65535), metavar="PORT", help="Serve the web views, until Ctrl-C."
)
@click.option("--host", default="127.0.0.1", help="The address that --serve listens on.")
@click.option("--verbose", "-v", is_flag=True, help="Also print each pick, and why candidates were dropped.")
@input_options
@picker_options
def command(inputs: Sequence[str], stations: Sequence[Path], output: Path, **options: Any) -> None:
    """Play recorded waveforms through picking, location and alerts, and print a timeline.

    Writes events.csv, alerts.jsonl, events.xml (QuakeML), picks.csv and catalogue.sqlite. Its alerts are
    exercises. Larzeh is not a certified public warning system.
    """
    from larzeh.network.replay import Replay, files
    from larzeh.network.replay.recording import Recording
    from larzeh.waveforms.stations import read_stations
    from larzeh.waveforms.summary import Summary

    chunk, speed, components = options["chunk"], options["speed"], options["components"]
    sites, settings = options["sites"], options["settings"]
    if not 0.01 <= chunk <= 30:
        raise UsageError(f"a packet of {chunk} s cannot be played; choose from 0.01 to 30 s")
    results = files.results_folder(output, [*inputs, *stations, *filter(None, (sites, settings))])
    chosen, known = _read_settings(settings, sites), read_stations(stations)
    picker = options["choice"].load()
    reading = Summary()
    recording = Recording(inputs, known, reading, options["selection"], results.paths)
    with files.new_catalogue(output) as catalogue, ExitStack() as stack:
        replay = Replay(
            recording,
            recording.stations,
            picker,
            chosen,
            catalogue,
            chunk,
            records=options["records"],
            components=components,
        )
        for warning in replay.centre.problems():
            click.echo(f"warning: {warning}", err=True)
        view = None
        if (port := options["serve"]) is not None:
            from larzeh.web.host.replay_backend import serving

            view = stack.enter_context(
                serving(replay, port, options["host"], speed, options.get("on_serving"))
            )
        finish = _attach(replay, stack, options["verbose"])
        for step in replay.steps(speed):
            if view:
                view.on_step(step)
        recording.warn_of_missing_gains(components)
        summary = finish(reading)
        if view:
            files.write_results(catalogue, results)
            view.wait()
        # Deliveries end as the stack closes, and an operator may have cancelled an event meanwhile.
        stack.close()
        files.write_results(catalogue, results)
    if summary.problems:
        raise click.exceptions.Exit(1)


def _read_settings(path: Path | None, sites: Path | None) -> Settings:
    from larzeh.network.settings import Settings
    from larzeh.tables.config import read_config

    settings = Settings.from_mapping(read_config(path), path) if path else Settings()
    return replace(settings, sites=Settings.from_mapping({"sites": sites}).sites) if sites else settings


def _attach(replay: Replay, stack: ExitStack, verbose: bool) -> Callable[[Summary], Summary]:
    """Join the alert destinations and the timeline to the bus, and give what prints the closing account."""
    from larzeh.network.alerts.dispatcher import Dispatcher
    from larzeh.network.alerts.notices import onsite_notice
    from larzeh.network.messages.alert import Alert
    from larzeh.network.messages.station import OnsiteWarning
    from larzeh.network.replay.timeline import Timeline

    centre, timeline = replay.centre, Timeline(replay.centre, every_pick=verbose)
    dispatcher = Dispatcher(
        centre.settings.receivers, centre.catalogue.add_delivery, centre.catalogue.add_delivery
    )
    stack.callback(dispatcher.close)
    replay.bus.subscribe(dispatcher.send, Alert)
    replay.bus.subscribe(
        lambda warning: dispatcher.notify(
            onsite_notice(warning, centre.stations, centre.settings.name, True)
        ),
        OnsiteWarning,
    )
    replay.bus.subscribe(lambda message: _print(timeline.lines(message)))
    if verbose:
        logging.getLogger("larzeh.network").setLevel(logging.INFO)
    if quiet := [receiver.name for receiver in centre.settings.receivers if not receiver.exercises]:
        click.echo(
            f"an exercise, so nothing goes to {', '.join(quiet)}; `exercises: true` sends it", err=True
        )

    def finish(reading: Summary) -> Summary:
        _print(timeline.summary())
        summary = replay.node.pipeline.summary
        summary.merge(reading)
        click.echo("\n".join(summary.lines()), err=True)
        return summary

    return finish


def _print(lines: Iterable[str]) -> None:
    # The results are still wanted when the reader of the timeline, such as `head`, has left.
    with suppress(BrokenPipeError, UnicodeEncodeError):
        for line in lines:
            click.echo(line)
