"""A whole catalogue run: its stages in order, and its files."""

from __future__ import annotations

import itertools
import json
import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from larzeh.archive.inputs.fdsn import is_service
from larzeh.archive.inputs.finder import Input
from larzeh.archive.jobs.runner import Run
from larzeh.cataloguing import tables
from larzeh.cataloguing.association.network import SensorSite
from larzeh.cataloguing.association.thresholds import SearchThresholds
from larzeh.cataloguing.exports import write_exports
from larzeh.cataloguing.folder import FILES, FORMAT_VERSION, find_store, open_results, results_folder
from larzeh.cataloguing.merge import Merge
from larzeh.cataloguing.reference import MATCH_KM, MATCH_S, ListedEvent, compare_within, read_reference
from larzeh.cataloguing.report import Tally, earthquake_count, write_report
from larzeh.cataloguing.setup import Setup
from larzeh.cataloguing.spans import MARGIN_NS
from larzeh.cataloguing.stages import Plan, Stages
from larzeh.errors import InputError, UsageError
from larzeh.network.catalogue.schema import CATALOGUE
from larzeh.network.catalogue.store import Filter, Store
from larzeh.results import protect_inputs
from larzeh.seismology.magnitudes import ATTENUATION_RANGES, Attenuation
from larzeh.seismology.records import STANDING
from larzeh.times import iso

PathLike = str | os.PathLike[str]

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
    """Add to the catalogue in `folder`, write its files, and give the lines that sum the run up.

    `protected` are further input files, which must not be overwritten.
    """
    inputs, outputs = list(inputs), [folder / name for name in (*FILES, CATALOGUE)]
    if not inputs and not picks:
        raise UsageError("give waveforms, or picks with --picks")
    given = [*picks, *protected, *plan.station_files, *filter(None, [reference])]
    protect_inputs(list(map(Path, given)), [*outputs, folder])
    results = results_folder(folder)
    if (file := find_store(folder) if folder.exists() else folder / CATALOGUE).exists():
        Store.open(file, readonly=True).close()
    known = None if reference is None else read_reference(reference)
    with ExitStack() as stack:
        stages = Stages(run, plan, folder, stack)
        databases = *stages.journals, file
        outputs += [path.with_name(path.name + end) for path in databases for end in ("", "-wal", "-shm")]
        if picks:
            stages.read_picks(picks, inputs, outputs)
        else:
            stages.pick(inputs, outputs)
        has_data = bool(picks) or run.has_read_data
        if has_data:
            store = stack.enter_context(closing(Store.open(file)))
            stages.store_picks(store)
            stages.associate(store)
            stages.measure()
            setup = _setup(stages, store, inputs)
            tally, changes = _merge(stages, store, setup)
            with results.writing() as scratch:
                lines = _write_report(stages, store, setup, scratch, tally, changes, known)
                write_exports(store, setup, plan.stations, folder, scratch)
    for path in () if run.worth_resuming else stages.journals:
        path.unlink()
    if not has_data:
        raise InputError("\n".join(run.summary.problems or run.summary.lines()))
    return lines


def kept_corrections(plan: Plan, source: Path, has_model: bool) -> Plan:
    """The plan with the corrections of a catalogue's last run, and the velocity model that they go with."""
    with closing(open_results(source, readonly=True)) as store:
        kept = Setup.of(store)
    if kept is None:
        raise UsageError(f"{source}: has no corrections; name the output of `larzeh catalogue`")
    if has_model and kept.layers != plan.layers:
        raise UsageError(
            f"{source}: its corrections go with another velocity model; leave out one of the two"
        )
    return replace(plan, corrections=kept, layers=kept.layers)


def _setup(stages: Stages, store: Store, inputs: Sequence[Input]) -> Setup:
    plan, setup, last = stages.plan, stages.setup, Setup.of(store) or Setup()
    named = [os.fspath(each) for each in inputs if isinstance(each, str | os.PathLike)]
    # The exports name every station of the catalogue, and a centre's events may have any.
    sites = {*last.every_site, *setup.sites}
    codes = {site.code for site in sites}
    others = [s for s in plan.stations if s.code not in codes] if store.has_centre else []
    sites |= {SensorSite(s.code, s.latitude, s.longitude, s.elevation_m) for s in others}
    provenance = stages.provenance | {
        "format_version": FORMAT_VERSION,
        "velocity_model": [layer if any(layer[3:]) else layer[:3] for layer in plan.layers],
        "slowing": setup.calibration.slowing._asdict(),
        "association": asdict(plan.thresholds),
        "attenuation": asdict(plan.attenuation),
    }
    return replace(
        setup,
        attenuation=plan.attenuation,
        waveforms=tuple(each if is_service(each) else str(Path(each).absolute()) for each in named),
        station_files=tuple(str(Path(each).absolute()) for each in plan.station_files),
        components=dict(plan.components),
        agency=plan.agency or last.agency,
        every_site=tuple(sorted(sites)),
        terms=stages.magnitudes.terms,
        term_counts=dict(stages.magnitudes.counts),
        provenance=json.loads(json.dumps(provenance, default=str)),
    )


def _merge(stages: Stages, store: Store, setup: Setup) -> tuple[Tally, Counter[str]]:
    # With the same corrections, the minutes around the run's times come out as one run over all would give.
    coverage = stages.coverage.widened(MARGIN_NS // 2 * stages.is_kept)
    ends_ns = [*stages.picked_ns, *itertools.chain(*coverage.times.stretches)]
    earlier = Merge.entries(store, min(ends_ns) - MARGIN_NS, max(ends_ns) + MARGIN_NS)
    merge = Merge(store, setup.add_to(store), stages.magnitudes, coverage, stages.coverage, earlier)
    tally = Tally(merge.add(stages.measured()))
    # What a failed job would have found is not known.
    if not stages.run.worth_resuming:
        merge.withdraw_the_rest()
    return tally, merge.counts


def _write_report(
    stages: Stages,
    store: Store,
    setup: Setup,
    folder: Path,
    tally: Tally,
    changes: Counter[str],
    reference: list[ListedEvent] | None,
) -> list[str]:
    summary = stages.run.summary
    for note, count in tally.unsized.most_common():
        summary.warn(f"{count} of the earthquakes have no magnitude: {note}")
    sized = sum(each.magnitude is not None for each in tally.entries)
    stations = len(setup.sites) if tally.entries else len(stages.coverage)
    lines = [f"{earthquake_count(tally.entries)} at {stations} stations, {sized} with a magnitude"]
    listed = store.entries(Filter(statuses=STANDING))
    if len(listed) != changes["new"] or changes.total() > changes["new"]:
        outcomes = ", ".join(f"{count} {outcome}" for outcome, count in sorted(changes.items()) if count)
        lines.append(f"the catalogue now holds {len(listed)}: {outcomes or 'none changed'}")
    if stages.is_kept:
        lines.append(f"kept the station corrections that were fitted from {iso(setup.fitted_ns[0])[:16]} on")
    comparison = None
    if reference is not None:
        comparison, notes = compare_within(tally.entries, reference, stages.coverage.times)
        tables.write_comparison(folder / "comparison.csv", comparison)
        counts = f"{len(comparison.found)} found, {len(comparison.missed)} missed, {len(comparison.new)} new"
        lines.append(f"against the reference, within {MATCH_S:g} s and {MATCH_KM:g} km: {counts}")
        lines += notes
    lines += summary.lines() if stages.run.has_read_data else [*summary.warnings, *summary.problems]
    (folder / "run.json").write_text(json.dumps({**setup.provenance, "summary": lines}, indent=2) + "\n")
    tables.write_corrections(folder / "corrections.csv", setup.calibration)
    tables.write_magnitude_terms(folder / "magnitude_terms.csv", stages.magnitudes)
    tally.entries = [ListedEvent(each.id, *each[7:12]) for each in listed]
    write_report(folder / "report.html", tally, setup.every_site, setup.calibration, comparison, lines)
    return lines
