"""Wavelet deep-learning earthquake pickers, and an early-warning network that runs them."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from larzeh.archive.annotating import annotate as annotate
    from larzeh.archive.api import detect as detect
    from larzeh.archive.api import pick as pick
    from larzeh.cataloguing.api import make_catalogue as make_catalogue
    from larzeh.datasets.cutting import cut as cut
    from larzeh.errors import LarzehError as LarzehError
    from larzeh.picks import Detection as Detection
    from larzeh.picks import Pick as Pick
    from larzeh.picks import Picks as Picks
    from larzeh.picks import Sensor as Sensor
    from larzeh.training.api import benchmark as benchmark
    from larzeh.training.api import crossvalidate as crossvalidate
    from larzeh.training.api import export_model as export_model
    from larzeh.waveforms.stations import read_stations as read_stations

__version__ = "0.2.0"

# Resolved on first use, so that importing the package costs nothing.
_PUBLIC = {
    "pick": "larzeh.archive.api",
    "detect": "larzeh.archive.api",
    "annotate": "larzeh.archive.annotating",
    "make_catalogue": "larzeh.cataloguing.api",
    "cut": "larzeh.datasets.cutting",
    "read_stations": "larzeh.waveforms.stations",
    "Detection": "larzeh.picks",
    "Sensor": "larzeh.picks",
    "Pick": "larzeh.picks",
    "Picks": "larzeh.picks",
    "LarzehError": "larzeh.errors",
    "benchmark": "larzeh.training.api",
    "crossvalidate": "larzeh.training.api",
    "export_model": "larzeh.training.api",
}
__all__ = list(_PUBLIC)


def __getattr__(name: str) -> Any:
    if name not in _PUBLIC:
        raise AttributeError(f"module 'larzeh' has no attribute {name!r}")
    return getattr(importlib.import_module(_PUBLIC[name]), name)
