"""What a run went by, which its catalogue keeps for later runs and for analysts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any

from larzeh.cataloguing.association.network import Calibration, Correction, SensorSite
from larzeh.cataloguing.association.thresholds import SearchThresholds
from larzeh.cataloguing.spans import AssociateTask
from larzeh.network.catalogue.store import Store
from larzeh.seismology.magnitudes import Attenuation
from larzeh.seismology.travel_times import DEFAULT_LAYERS, Layer, Slowing

_PICKER = "model", "model_sha256"


@dataclass(frozen=True)
class Setup:
    layers: tuple[Layer, ...] = DEFAULT_LAYERS
    attenuation: Attenuation = field(default_factory=Attenuation)
    thresholds: SearchThresholds = field(default_factory=SearchThresholds)
    waveforms: tuple[str, ...] = ()
    station_files: tuple[str, ...] = ()
    """Paths are absolute."""
    components: Mapping[str, str] = field(default_factory=dict)
    agency: str | None = None
    sites: tuple[SensorSite, ...] = ()
    every_site: tuple[SensorSite, ...] = ()
    """With those of all earlier runs."""
    branches: tuple[str, ...] = ()
    sure_probability: float = 1.0
    calibration: Calibration = field(default_factory=Calibration)
    terms: Mapping[str, float] = field(default_factory=dict)
    term_counts: Mapping[str, int] = field(default_factory=dict)
    """The stations' magnitude terms, and from how many earthquakes each was learned."""
    fitted_ns: tuple[int, int] = (0, 0)
    """The times of the picks from which the calibration and the terms were learned."""
    provenance: Mapping[str, Any] = field(default_factory=dict)

    def task(self) -> AssociateTask:
        return AssociateTask(
            self.sites, self.layers, self.thresholds, self.branches, self.sure_probability, self.calibration
        )

    def with_task(self, task: AssociateTask) -> Setup:
        return replace(self, **vars(task))

    def serves(self, task: AssociateTask, provenance: Mapping[str, Any], times_ns: tuple[int, int]) -> bool:
        """Whether a run with this task only adds new times, with the same model, picker and sensors."""
        is_same = (self.layers, self.thresholds) == (task.layers, task.thresholds)
        has_same_picker = all(self.provenance.get(key) == provenance.get(key) for key in _PICKER)
        is_apart = times_ns[1] <= self.fitted_ns[0] or self.fitted_ns[1] <= times_ns[0]
        return is_same and has_same_picker and is_apart and set(task.sites) <= set(self.sites)

    def add_to(self, store: Store) -> int:
        settings = {each.name: getattr(self, each.name) for each in fields(self)}
        settings |= {"attenuation": asdict(self.attenuation), "thresholds": asdict(self.thresholds)}
        calibration = settings.pop("calibration")
        corrections = [[*key, *each] for key, each in calibration.corrections.items()]
        learned = {name: settings.pop(name) for name in ("sites", "every_site", "terms", "term_counts")}
        return store.add_run(settings, [vars(calibration) | {"corrections": corrections}, learned])

    @classmethod
    def of(cls, store: Store, run: int | None = None) -> Setup | None:
        """That of a run, which a revision names, or else of the last."""
        stored = store.run(run)
        if stored is None:
            return None
        settings, (fit, learned) = stored
        fit["corrections"] = {(code, phase): Correction(*rest) for code, phase, *rest in fit["corrections"]}
        fit["hypocentres"], fit["slowing"] = list(map(tuple, fit["hypocentres"])), Slowing(*fit["slowing"])
        values = _tuples(settings | learned)
        values["layers"] = tuple(Layer(*each) for each in values["layers"])
        values["attenuation"] = Attenuation(**values["attenuation"])
        values["thresholds"] = thresholds_of(values["thresholds"])
        for name in "sites", "every_site":
            values[name] = tuple(map(SensorSite._make, values[name]))
        return cls(**values, calibration=Calibration(**fit))

    @staticmethod
    def all_waveforms(store: Store) -> list[str]:
        """The inputs of every run, newest first."""
        return list(dict.fromkeys(path for each in store.run_settings() for path in each["waveforms"]))


def thresholds_of(stored: Mapping[str, Any]) -> SearchThresholds:
    """Another release's may have other names."""
    known = asdict(SearchThresholds())
    return SearchThresholds(**_tuples({name: value for name, value in stored.items() if name in known}))


def _tuples(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: tuple(value) if isinstance(value, list) else value for name, value in values.items()}
