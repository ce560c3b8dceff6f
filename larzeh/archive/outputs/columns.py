"""The columns of the pick and detection tables, which every writer shares."""

from collections.abc import Callable
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

from larzeh.picks import Sensor
from larzeh.times import iso


@dataclass(frozen=True)
class Column:
    """A column's name, and how a record's value is found and printed. By default it is that attribute."""

    name: str
    getter: Callable[[Any], Any] | None = None
    number_format: str = ""
    is_time: bool = False
    """Whether the value is in nanoseconds since 1970."""

    def value(self, record: Any) -> Any:
        return self.getter(record) if self.getter else getattr(record, self.name)

    def text(self, record: Any) -> str | None:
        if (value := self.value(record)) is None:
            return None
        return iso(value) if self.is_time else format(value, self.number_format)


class _Error(Column):
    """Has three decimals, or as many more as a mine's picks need."""

    def text(self, record: Any) -> str | None:
        text = super().text(record)
        return text and text[:-3] + text[-3:].rstrip("0")


def number(name: str, number_format: str) -> Column:
    return Column(name, number_format=number_format)


def time(name: str) -> Column:
    return Column(name, attrgetter(f"{name}_ns"), is_time=True)


SENSOR = tuple(Column(name, attrgetter(f"sensor.{name}")) for name in Sensor._fields)
PROBABILITY = number("probability", ".4f")
BASIC = (*SENSOR, Column("phase"), time("time"), PROBABILITY, time("declared"), Column("model"))
DETAILS = (number("snr_db", ".1f"), _Error("uncertainty_s", number_format=".6f"), Column("polarity"))
AMPLITUDE = number("amplitude_m_s", ".4e")
DETECTION = (*SENSOR, time("start"), time("end"), PROBABILITY, Column("model"))
