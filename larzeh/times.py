"""Time is integer nanoseconds since 1970, UTC."""

from datetime import UTC, datetime, timedelta
from functools import lru_cache

NS = 1_000_000_000
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def to_datetime(time_ns: int) -> datetime:
    """The nearest microsecond, in UTC."""
    return _EPOCH + timedelta(microseconds=(int(time_ns) + 500) // 1000)


def from_datetime(moment: datetime) -> int:
    """Nanoseconds of a moment, which is taken as UTC if it has no zone."""
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=UTC)
    return (moment - _EPOCH) // timedelta(microseconds=1) * 1000


def iso(time_ns: int) -> str:
    """ISO 8601 with microseconds, such as 2019-12-24T19:03:53.000000Z."""
    minutes, past_us = divmod((int(time_ns) + 500) // 1000, 60_000_000)
    return f"{_iso_minute(minutes)}:{past_us // 1_000_000:02}.{past_us % 1_000_000:06}Z"


@lru_cache(256)
def _iso_minute(minutes: int) -> str:
    return (_EPOCH + timedelta(minutes=minutes)).isoformat()[:16]
