"""`larzeh.make_catalogue`."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from larzeh.archive.api import inputs_of, selection_of, stations_of, threaded_run
from larzeh.cataloguing import run as catalogue
from larzeh.cataloguing.stages import Plan
from larzeh.pickers.choice import PickerChoice
from larzeh.pickers.registry import DEFAULT_MODEL
from larzeh.seismology.travel_times import DEFAULT_LAYERS
from larzeh.seismology.velocity_model import read_layers
from larzeh.waveforms.channels import parse_components
from larzeh.waveforms.stations import Stations, station_files

if TYPE_CHECKING:
    from larzeh.archive.api import Data, Moment, StationSource


def make_catalogue(
    data: Data | Iterable[Data],
    stations: StationSource,
    output: str | os.PathLike[str],
    model: str | os.PathLike[str] = DEFAULT_MODEL,
    *,
    picks: str | os.PathLike[str] | None = None,
    velocity_model: str | os.PathLike[str] | None = None,
    reference: str | os.PathLike[str] | None = None,
    corrections: str | os.PathLike[str] | None = None,
    agency: str | None = None,
    association: Mapping[str, float] | None = None,
    attenuation: Mapping[str, float] | None = None,
    parameters: Mapping[str, Any] | None = None,
    workers: int = 1,
    dask: str | None = None,
    span_s: float = 21_600,
    device: str = "cpu",
    select: str | Iterable[str] = (),
    start: Moment | None = None,
    end: Moment | None = None,
    components: str | Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """Pick, associate, locate and measure earthquakes, and add them to a results folder's catalogue.

    The keywords are the options of `larzeh catalogue`. An input that cannot be used gives a warning.

    Args:
        data: What `pick` takes. With `picks` it may be `[]`, and the events then have no magnitudes.
        stations: Station files, or what `read_stations` gave.
        output: The folder for the results.
        model: A picker's name, or a model file.

    Returns:
        The rows of `events.csv`.

    Examples:
        >>> events = larzeh.make_catalogue("archive/", "stations.xml", "results")  # doctest: +SKIP
    """
    plan = Plan(
        stations_of(stations),
        PickerChoice(os.fspath(model), workers, device, dict(parameters or {})),
        selection_of(select, start, end),
        parse_components(components),
        DEFAULT_LAYERS if velocity_model is None else read_layers(velocity_model),
        catalogue.chosen_thresholds(association),
        catalogue.chosen_attenuation(attenuation),
        span_s,
        station_files=() if isinstance(stations, Stations) else tuple(map(str, station_files(stations))),
        agency=agency,
    )
    if corrections is not None:
        plan = catalogue.kept_corrections(plan, Path(corrections), velocity_model is not None)
    run = threaded_run(workers, dask)
    catalogue.make_catalogue(run, plan, inputs_of(data), Path(output), [picks] if picks else [], reference)
    for text in run.summary.problems + run.summary.warnings:
        warnings.warn(text, stacklevel=2)
    return pd.read_csv(Path(output, "events.csv"), parse_dates=["time"], dtype={"id": str})
