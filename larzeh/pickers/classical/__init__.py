"""The classical pickers. Each factory takes its parameters as keywords, as numbers or as text."""

from typing import Any

from larzeh.pickers.classical.filter_picker import FilterFollower, FilterSettings
from larzeh.pickers.classical.sensors import ClassicalPicker
from larzeh.pickers.classical.settings import parse_settings
from larzeh.pickers.protocol import Picker


def filterpicker(**parameters: Any) -> Picker:
    s = parse_settings(FilterSettings, "filterpicker", parameters)
    return ClassicalPicker("filterpicker", lambda: FilterFollower(s, False), s.warm_up_s, s.delay_s)


def filterpicker_noisy(**parameters: Any) -> Picker:
    s = parse_settings(FilterSettings, "filterpicker-noisy", parameters)
    return ClassicalPicker("filterpicker-noisy", lambda: FilterFollower(s, True), s.warm_up_s, s.delay_s)
