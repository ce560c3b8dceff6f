"""Options that several commands share."""

from __future__ import annotations

import functools
import os
import pkgutil
import sys
import threading
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from larzeh.errors import InputError, UsageError, printable

if TYPE_CHECKING:
    from larzeh.archive.jobs.runner import Run


class _Parsed(click.ParamType):
    """An option that is typed as tables are. Its parser is imported late, so that --help is quick."""

    def __init__(self, name: str, parser: str) -> None:
        self.name, self._parser = name, parser

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return pkgutil.resolve_name(self._parser)(value) if isinstance(value, str) else value
        except InputError as error:
            self.fail(str(error), param, ctx)


TIME = _Parsed("time", "larzeh.tables.times:parse_time")
NUMBER = _Parsed("number", "larzeh.tables.numbers:parse_number")
PATH = click.Path(path_type=Path)
FILE = click.Path(dir_okay=False, path_type=Path)
FOLDER = click.Path(file_okay=False, path_type=Path)

output_folder_option = click.option("--output", "-o", required=True, type=FOLDER, metavar="DIR")
config_dir_option = click.option(
    "--config-dir",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="A folder with your own config groups.",
)


def stations_option(required: bool = False, help: str = "") -> Callable[[Callable[..., Any]], Any]:
    """Add a repeatable --stations, and pass it on as `stations`, a tuple of paths for `read_stations`."""
    return click.option(
        "--stations",
        multiple=True,
        required=required,
        type=PATH,
        metavar="FILE|DIR",
        help=f"StationXML, dataless SEED, SeisComP XML or a table; may be repeated. {help}".strip(),
    )


def _speed(context: click.Context, option: click.Parameter, text: str) -> float | None:
    word = text.strip().lower()
    if word == "max":
        return None
    with suppress(click.BadParameter):
        if 1e-3 <= (factor := NUMBER.convert(word.removesuffix("x"), option, context)) <= 1e9:
            return factor
    raise click.BadParameter(f"{text!r} is neither max nor a number from 0.001 up")


def speed_option(default: str) -> Callable[..., Any]:
    """Add --speed, which gives None for max."""
    return click.option("--speed", default=default, callback=_speed, metavar="N|max", help="Times real time.")


def selection_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add --select, --start and --end, and pass them on as `selection`."""

    @click.option(
        "--select", multiple=True, metavar="PATTERN", help="STA, NET.STA or NET.STA.LOC.CHA, with * and ?."
    )
    @click.option("--start", type=TIME, help="Take the data from this time on (UTC).")
    @click.option("--end", type=TIME, help="Take the data up to this time.")
    @functools.wraps(command)
    def with_selection(select: Sequence[str], start: int | None, end: int | None, **options: Any) -> Any:
        from larzeh.archive.inputs.selection import Selection, parse_patterns

        return command(selection=Selection(parse_patterns(select), start, end), **options)

    return with_selection


def input_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add those and --components, which is passed on as a mapping."""

    selecting = selection_options(command)

    @click.option(
        "--components", metavar="Z=..,N=..,E=..", help="Name the channels where their codes do not tell."
    )
    @functools.wraps(selecting)
    def with_components(components: str | None, **options: Any) -> Any:
        _keep_libraries_to_one_thread()
        from larzeh.waveforms.channels import parse_components

        return selecting(components=parse_components(components), **options)

    return with_components


dask_option = click.option("--dask", metavar="ADDRESS", help="Run on the cluster of this Dask scheduler.")


def report(run: Run, lines: Iterable[str]) -> None:
    """Print a run's closing account, and exit with status 1 if some input could not be used."""
    before = [f"resumed: {run.resumed} of {run.jobs} jobs were already done"] if run.resumed else []
    after = ["give the same command again to retry what failed"] if run.worth_resuming else []
    for line in (*before, *lines, *after):
        click.echo(printable(line), err=True)
    if run.summary.problems:
        raise click.exceptions.Exit(1)


def device_option(default: str | None = "cpu") -> Callable[..., Any]:
    def checked(context: click.Context, option: click.Parameter, text: str | None) -> str | None:
        from larzeh.pickers.devices import Device

        if text is not None:
            Device.parse(text)
        return text and text.strip().lower()

    description = "Where networks run; cuda:N is GPU number N.  [default: cpu]"
    return click.option(
        "--device",
        default=default,
        show_default=False,
        metavar="cpu|cuda|cuda:N",
        callback=checked,
        help=description,
    )


def picker_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add --model and the options that set a picker up, and pass them on as `choice`, a PickerChoice."""

    @click.option(
        "--model", "-m", metavar="NAME|FILE", help="A picker's name or a model file.  [default: stream]"
    )
    @click.option("--threads", type=click.IntRange(1, 1024), metavar="N", help="Cores to use.  [default: 1]")
    @device_option(default=None)
    @click.option(
        "--set",
        "assignments",
        multiple=True,
        metavar="NAME=VALUE",
        help="A parameter of the picker, such as p_threshold=0.5. May be repeated.",
    )
    @click.option("--time-scale", metavar="N", help="Slow the data N times, for the events of mines and ice.")
    @click.option(
        "--config",
        "config_path",
        type=PATH,
        metavar="FILE",
        help="YAML with model, threads, device and parameters. Options override it.",
    )
    @functools.wraps(command)
    def with_choice(assignments: Sequence[str], config_path: Path | None, **options: Any) -> Any:
        _keep_libraries_to_one_thread()
        from larzeh.pickers.choice import PickerChoice

        settings = _read_settings(config_path) if config_path else {}
        given = {key: options.pop(key) for key in ("model", "threads", "device")}
        settings |= {key: value for key, value in given.items() if value is not None}
        settings["parameters"] = settings.get("parameters", {}) | parse_assignments(assignments, "--set")
        if (scale := options.pop("time_scale")) is not None:
            settings["parameters"]["time_scale"] = scale
        return command(choice=PickerChoice(**settings, config=config_path), **options)

    return with_choice


def _keep_libraries_to_one_thread() -> None:
    # They read these when first imported, and would otherwise start a thread for every core.
    for name in ("OMP", "OPENBLAS", "MKL"):
        os.environ[f"{name}_NUM_THREADS"] = "1"


def parse_assignments(assignments: Sequence[str], flag: str) -> dict[str, str]:
    parameters = {}
    for assignment in assignments:
        name, equals, value = assignment.partition("=")
        if not equals or not name.strip():
            raise UsageError(f"{flag} {assignment}: write it as NAME=VALUE; --help has an example")
        from larzeh.tables.schema import plain_key

        parameters[plain_key(name)] = value.strip()
    return parameters


def _read_settings(path: Path) -> dict[str, Any]:
    from larzeh.pickers.config import PickerConfig
    from larzeh.tables.config import read_config
    from larzeh.tables.schema import validated

    return validated(PickerConfig, read_config(path), path).model_dump(exclude_unset=True)


def open_in_browser(url: str) -> None:
    import webbrowser

    # With no desktop, Python would start a text browser in the terminal.
    desktop = sys.platform in ("darwin", "win32") or os.getenv("DISPLAY") or os.getenv("WAYLAND_DISPLAY")
    if desktop and sys.stdout.isatty():
        threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()
