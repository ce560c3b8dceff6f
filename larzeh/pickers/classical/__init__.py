"""The classical pickers. Each factory takes its parameters as keywords, as numbers or as text.

Each imports only its own method, so that none waits for the libraries of another.
"""

from functools import partial
from typing import Any

from larzeh.pickers.classical.sensors import ClassicalPicker
from larzeh.pickers.classical.settings import parse_settings
from larzeh.pickers.protocol import Picker


def _picker(name: str, settings_type: Any, follower_type: Any, parameters: dict[str, Any]) -> Picker:
    settings = parse_settings(settings_type, name, parameters)
    return ClassicalPicker(name, partial(follower_type, settings), settings.warm_up_s, settings.delay_s)


def stalta(**parameters: Any) -> Picker:
    from larzeh.pickers.classical.sta_lta import StaLtaFollower, StaLtaSettings

    return _picker("stalta", StaLtaSettings, StaLtaFollower, parameters)


def ar(**parameters: Any) -> Picker:
    from larzeh.pickers.classical.ar_aic import ArFollower, ArSettings

    return _picker("ar", ArSettings, ArFollower, parameters)


def filterpicker(**parameters: Any) -> Picker:
    from larzeh.pickers.classical.filter_picker import FilterFollower, FilterSettings

    return _picker("filterpicker", FilterSettings, FilterFollower, parameters)


def filterpicker_noisy(**parameters: Any) -> Picker:
    from larzeh.pickers.classical.filter_picker import FilterFollower, NoisyFilterSettings

    return _picker("filterpicker-noisy", NoisyFilterSettings, FilterFollower, parameters)


def wavelet_ar(**parameters: Any) -> Picker:
    from larzeh.pickers.classical.wavelet_envelope import WaveletArFollower, WaveletArSettings

    return _picker("wavelet-ar", WaveletArSettings, WaveletArFollower, parameters)


def stransform(**parameters: Any) -> Picker:
    from larzeh.pickers.classical.s_transform import STransformFollower, STransformSettings

    return _picker("stransform", STransformSettings, STransformFollower, parameters)
