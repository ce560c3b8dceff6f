"""A whole catalogue run: its stages in order, and its files."""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Any

from larzeh.archive.inputs.finder import Input
from larzeh.archive.jobs.runner import Run
from larzeh.cataloguing import tables
from larzeh.cataloguing.association.network import Calibration
from larzeh.cataloguing.association.thresholds import SearchThresholds
from larzeh.cataloguing.reference import MATCH_KM, MATCH_S, ListedEvent, Matches, compare, read_reference
from larzeh.cataloguing.report import Tally, write_report
from larzeh.cataloguing.stages import Plan, Stages
from larzeh.errors import InputError, UsageError
from larzeh.results import ResultsFolder, head, protect_inputs
from larzeh.seismology.magnitudes import ATTENUATION_RANGES, Attenuation
from larzeh.seismology.quakeml import write_earthquakes
from larzeh.times import NS

PathLike = str | os.PathLike[str]

FORMAT_VERSION = 1
FILES = (
    "events.csv", "picks.csv", "events.xml", "phases.pha", "stations.dat", "corrections.csv",
    "magnitude_terms.csv", "comparison.csv", "report.html", "run.json",
)  # fmt: skip
_RANGES = {"min_stations": (3, 100), "min_picks": (4, 200), "min_score": (-10, 1000), "*": (1e-9, 10_000)}


def chosen_thresholds(given: Mapping[str, Any] | None) -> SearchThresholds:
    """The associator's settings, with the user's in place of some."""
    return _section(SearchThresholds, _RANGES, given, "association") if given else SearchThresholds()


def chosen_attenuation(given: Mapping[str, Any] | None) -> Attenuation:
    return _section(Attenuation, ATTENUATION_RANGES, given, "attenuation") if given else Attenuation()


def _section(kind: Any, ranges: Mapping[str, tuple[float, float]], given: Any, name: str) -> Any:
    from pydantic import create_model

    from larzeh.tables.schema import Section, section_of, validated

    fields: dict[str, Any] = {name: (section_of(kind, ranges), ...)}
    return getattr(validated(create_model("Given", __base__=Section, **fields), {name: given}, None), name)


def make_catalogue(
    run: Run,
    plan: Plan,
    inputs: Iterable[Input],
    folder: Path,
    picks: Sequence[PathLike] = (),
    reference: PathLike | None = None,
    protected: Iterable[PathLike] = (),
) -> list[str]:
    """Write a catalogue's files into `folder`, and give the lines that sum it up.

    `protected` are further input files, which must not be overwritten.
    """
    inputs, outputs = list(inputs), [folder / name for name in FILES]
    if not inputs and not picks:
        raise UsageError("give waveforms, or picks with --picks")
    protect_inputs([*map(Path, [*picks, *protected, *filter(None, [reference])])], [*outputs, folder])
    results = ResultsFolder(folder, "larzeh catalogue", FILES, _is_older_run)
    known = None if reference is None else read_reference(reference)
    with ExitStack() as stack:
        stages = Stages(run, plan, folder, stack)
        outputs += [path.with_name(path.name + end) for path in stages.journals for end in ("", "-wal")]
        if picks:
            stages.read_picks(picks, inputs, outputs)
        else:
            stages.pick(inputs, outputs)
        # A mistyped input must not replace an earlier run's results with none.
        has_data = bool(picks) or run.has_read_data
        if has_data:
            stages.associate()
            stages.measure()
            with results.writing() as scratch:
                lines = _write(stages, scratch, known)
    for path in () if run.worth_resuming else stages.journals:
        path.unlink()
    if not has_data:
        raise InputError("\n".join(run.summary.problems or run.summary.lines()))
    return lines


def _is_older_run(folder: Path) -> bool:
    """Its `run.json` lists the settings, and says whether the run wrote a comparison."""
    settings = head(folder / "run.json", 2**20)
    has_foreign_comparison = (folder / "comparison.csv").exists() and b"against the reference" not in settings
    has_own_events = b",major_error_km," in head(folder / "events.csv")
    return b'"association"' in settings and has_own_events and not has_foreign_comparison


def _write(stages: Stages, folder: Path, reference: list[ListedEvent] | None) -> list[str]:
    plan, task, summary = stages.plan, stages.task, stages.run.summary
    sites, calibration = (task.sites, task.calibration) if task else ((), Calibration())
    provenance = stages.provenance | {
        "format_version": FORMAT_VERSION,
        "velocity_model": [layer if any(layer[3:]) else layer[:3] for layer in plan.layers],
        "slowing": calibration.slowing._asdict(),
        "association": asdict(plan.thresholds),
        "attenuation": asdict(plan.attenuation),
    }
    tally = Tally(stages.earthquakes())
    for note, count in tally.unsized.most_common():
        summary.warn(f"{count} of the earthquakes have no magnitude: {note}")
    sized = sum(each.magnitude is not None for each in tally.entries)
    lines = [f"{len(tally.entries)} earthquakes at {len(sites)} stations, {sized} with a magnitude"]
    comparison = None if reference is None else _compared(stages, tally.entries, reference)
    if comparison:
        tables.write_comparison(folder / "comparison.csv", comparison)
        counts = f"{len(comparison.found)} found, {len(comparison.missed)} missed, {len(comparison.new)} new"
        lines.append(f"against the reference, within {MATCH_S:g} s and {MATCH_KM:g} km: {counts}")
    lines += summary.lines() if stages.run.has_read_data else [*summary.warnings, *summary.problems]
    (folder / "run.json").write_text(
        json.dumps(provenance | {"summary": lines}, indent=2, default=str) + "\n"
    )
    tables.write_picks(folder / "picks.csv", stages.picks(), stages.earthquakes(sized=False), stages.is_weak)
    tables.write_corrections(folder / "corrections.csv", calibration)
    tables.write_magnitude_terms(folder / "magnitude_terms.csv", stages.magnitudes)
    tables.write_hypodd(folder / "phases.pha", folder / "stations.dat", stages.earthquakes(), sites)
    with (folder / "events.xml").open("wb") as file:
        write_earthquakes(stages.earthquakes(), file, provenance)
    write_report(folder / "report.html", tally, sites, calibration, comparison, lines)
    tables.write_events(folder / "events.csv", stages.earthquakes())
    return lines


def _compared(stages: Stages, own: Sequence[ListedEvent], reference: Sequence[ListedEvent]) -> Matches:
    """An earthquake from before the first pick or after the last was not there to be found."""
    first_ns, last_ns = stages.picked_ns
    return compare(own, [each for each in reference if first_ns - 60 * NS <= each.time_ns <= last_ns])
