import pytest
from hypothesis import given
from hypothesis import strategies as st

from larzeh.errors import InputError, UsageError
from larzeh.tables.config import read_config
from larzeh.tables.numbers import parse_number
from larzeh.tables.times import parse_time
from larzeh.times import iso


@pytest.mark.parametrize(
    "text",
    [
        "2019-12-24T19:03:53.25Z",
        "2019-12-24 19:03:53,250",
        "2019/12/24 19:03:53.25 UTC",
        "2019-12-24T22:33:53.25+03:30",
        "2019-12-24T14:03:53.25-0500",
        "20191224T190353.25",
        "2019-358T19:03:53.25",
        "24.12.2019 19:03:53.25",
        "12/24/2019 7:03:53.25 PM",
        "24 Dec 2019 19:03:53.25",
        "December 24, 2019 19:03:53.25",
        "1577214233.25",
        "2019,358,19:03:53.25",
        "20191224190353.25",
        "Tue, 24-Dec-2019 22:03:53.25 GMT+3",
    ],
)
def test_each_spelling_gives_the_same_moment(text):
    assert parse_time(text) == 1577214233_250000000


@pytest.mark.parametrize(
    "text", ["", "noon", "2019-02-30", "2019-366", "2019-12-24T25:00", "1/2/19", "43823.79"]
)
def test_what_is_not_one_moment_is_refused(text):
    with pytest.raises(InputError, match="write it like"):
        parse_time(text)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("43200.12345678", "could count seconds or a spreadsheet's days"),
        ("43823", "could count seconds or a spreadsheet's days"),
        ("43200101", "bare number"),
        ("2019122419", "bare number"),
        ("01/02/2024", "the day or the month"),
        ("Dec 2019", "day open"),
        ("19:03:53", "no year"),
        ("13/2/65", "no year"),
        ("2019-12-24 03:53.2", "cut short"),
        ("2019-12-24 14:03:53 EST", "zone EST"),
    ],
)
def test_what_a_time_leaves_open_is_never_filled_in(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_time(text)


def test_a_time_keeps_nanoseconds_and_may_have_sixty_seconds():
    assert parse_time("02.01.1970 00:00:60.000000001") == 86_460_000_000_001


@given(microseconds=st.integers(-(10**15), 4 * 10**15))
def test_a_written_time_keeps_its_decimals(microseconds):
    assert parse_time(iso(microseconds * 1000)) == microseconds * 1000


@pytest.mark.parametrize("text", ["-1234.5", "-1234,5", "-1,234.5", "-1.234,5", "−1\u00a0234,5", "-1.2345E3"])
def test_each_spelling_gives_the_same_number(text):
    assert parse_number(text) == -1234.5


@pytest.fixture
def config(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "a.yaml").write_bytes(text.encode(encoding))
        return read_config(tmp_path / "a.yaml")

    return read


def test_codes_in_a_config_stay_text(config):
    settings = config("codes: [NO, 010, 1E2, 19:03, 2020-01-01]\nsizes: [1, 0.5, 1e-3, TRUE, null]")
    assert settings == {
        "codes": ["NO", "010", "1E2", "19:03", "2020-01-01"],
        "sizes": [1, 0.5, 0.001, True, None],
    }


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_config_reads_the_same_when_saved_on_windows(config, encoding):
    assert config("# Téhéran\r\nmodel: stream \r\n", encoding) == {"model": "stream"}


def test_a_config_may_share_settings_through_an_anchor(config):
    assert config("a: &a {x: 1, y: 2}\nb: {<<: *a, y: 3}")["b"] == {"x": 1, "y": 3}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a: 1\na: 2", "line 2: 'a' is set twice"),
        ("a:\n\tb: 1", "line 2: .*not tabs"),
        ('a: "C:\\data"', "Windows path"),
        ("- a", "not a list of settings"),
        ("a: &a [*a]", "200,000 values"),
        ("a: " + "[" * 600, "not valid YAML"),
        (
            "a0: &a0 [x]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n},' * 9}]\n" for n in range(12)),
            "200,000 values",
        ),
        ("#" * (1 << 21), "1 MiB"),
    ],
    ids=range(8),
)
def test_a_bad_config_is_refused_with_the_cause(config, text, message):
    with pytest.raises(UsageError, match=message):
        config(text)
