from datetime import datetime

from larzeh.times import from_datetime, iso


def test_times_keep_their_microseconds():
    assert iso(1_577_214_233_000_001_400) == "2019-12-24T19:03:53.000001Z"
    assert iso(0) == "1970-01-01T00:00:00.000000Z"


def test_a_moment_without_a_zone_is_utc():
    assert from_datetime(datetime(1970, 1, 2)) == 86_400 * 10**9
