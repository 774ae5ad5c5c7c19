import pytest
from hypothesis import given
from hypothesis import strategies as st

from m2msched import InputError
from m2msched.text import units
from m2msched.text.units import BANDWIDTH, DURATION, PLAIN, RATE, SIZE, TRAFFIC

SPELLINGS = [
    (SIZE, 2500, ["2500 B", "2500B", "2.5 kB", "2,5 KB", "20 kbit", "2 500 bytes", "2500 Octets"]),
    (SIZE, 2**20, ["1 MiB", "1024 KiB", "8 Mibit"]),
    (RATE, 5e5, ["4 Mbps", "4mbps", "4 Mbit/s", "4 Mb/s", "4000 Kbps", "500 kB/s", "0.5 MBps"]),
    (RATE, 5e5, ["4e6 bps", "4,000,000 bit/s", "4 megabits per second", "30 MB/min", "4\xa0Mbps"]),
    (BANDWIDTH, 15e3, ["15 kHz", "15khz", "15 KHZ", "15000 Hz", "0.015 MHz"]),
    (DURATION, 900, ["900", "900 s", "15 min", "15 mins", "15 Minutes", "0.25 h", "900000 ms"]),
    (DURATION, 5e-5, ["50 us", "50 µs", "50 μs", "0.05 msec"]),
    (PLAIN, 1234.5, ["1234,5", "1,234.5", "1.234,5", "1 234,5", "1'234.5", "１２３４．５"]),
    (PLAIN, 0.234, ["0,234", ".234", "2.34E-01", "2,34e−1", "+0.234"]),
    (PLAIN, 1234567, ["1,234,567", "1.234.567", "12,34,567"]),
    (TRAFFIC, 2, ["2", "2/s", "120 per minute", "2 packets/s", "2 pps", "2e+0", "1.5 + 30/min"]),
    (TRAFFIC, 2, ["1800 devices, every 15 min", "1800 every 900s", "120 meters every minute"]),
    (TRAFFIC, 2, ["1800, every 15 min", "100 devices at 0.01/s + 3600 devices at 1/h"]),
]


@pytest.mark.parametrize(("kind", "value", "texts"), SPELLINGS)
def test_usual_spellings_agree(kind, value, texts):
    assert {text: kind.parse(text) for text in texts} == pytest.approx(dict.fromkeys(texts, value))


@pytest.mark.parametrize(
    ("kind", "text", "cause"),
    [
        (SIZE, "2500", "unit is missing"),
        (SIZE, "2 mb", "bits or bytes"),
        (SIZE, "2 kb", "bits or bytes"),
        (RATE, "4 mb/s", "bits or bytes"),
        (RATE, "4 MBPS", "bits or bytes"),
        (RATE, "4 MB", "unknown unit"),
        (SIZE, "1,234 B", "decimals or thousands"),
        (PLAIN, "1,23,4", "not a number"),
        (PLAIN, "nan", "not a finite number"),
        (PLAIN, "1e999", "too large"),
        (DURATION, "15 m", "unknown unit"),
        (TRAFFIC, "10 devices, every 15", "unit is missing"),
        (TRAFFIC, "10 devices, every 0 s", "more than 0"),
        (TRAFFIC, "-10 devices at -1/s", "negative"),
        (TRAFFIC, "5 + -1", "negative"),
    ],
)
def test_nothing_is_guessed(kind, text, cause):
    with pytest.raises(InputError, match=cause):
        kind.parse(text)


def test_a_flag_takes_bare_seconds_but_no_negative_time():
    assert units.parse_duration("2") == units.parse_duration(2.0) == 2
    with pytest.raises(InputError, match="negative"):
        units.parse_duration("-5 ms")


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_any_float_reads_back_exactly(value):
    assert PLAIN.parse(repr(value)) == value


@given(st.lists(st.sampled_from([*"0159.,+-e /'", "every", "at", "min", "B", "ps", "٣"])))
def test_any_text_gives_a_number_or_an_input_error(pieces):
    for kind in (TRAFFIC, RATE):
        try:
            assert isinstance(kind.parse("".join(pieces)), float)
        except InputError as error:
            assert str(error).endswith(".")


def test_devices_are_whole_and_intervals_may_be_words():
    assert units.TRAFFIC.parse("1.800 meters, every hour") == 0.5
    assert units.TRAFFIC.parse("1.125 packets every s") == 1.125
    assert [units.INTERVAL.parse(word) for word in ("Hourly", "daily")] == [3600, 86400]
    with pytest.raises(InputError, match='Write it as in "15 min"'):
        units.INTERVAL.parse("monthly")
