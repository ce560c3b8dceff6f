from dataclasses import replace

import numpy as np
import pytest

from larzeh.network.centre import Centre
from larzeh.network.magnitude import KuyukAllen
from larzeh.network.magnitude.readings import p_reading
from larzeh.network.messages import Alert, Event
from larzeh.network.messages.station import Motion, Shaking
from larzeh.network.settings import Settings
from larzeh.network.simulator import scatter_stations, simulate_packets
from larzeh.pickers.registry import load_picker
from larzeh.picks import Sensor
from larzeh.seismology.joint_magnitude import CALIBRATION, joint_magnitude
from larzeh.seismology.magnitudes import Attenuation, ScaleReading, displacement_magnitude
from larzeh.waveforms.stations import Stations
from tests.support.drills import MIDDLE, START_NS, alerts, at, earthquake, error_km, messages, play
from tests.support.recordings import Recording, node_rounds


def test_the_published_scales_give_their_defining_values():
    assert Attenuation().magnitude(1e-3 / 2080, 100) == pytest.approx(3)
    assert Attenuation().magnitude(1e-2 / 2080, 17) == pytest.approx(3, abs=0.02)
    assert displacement_magnitude(1e-3 / 1.25, 100) == pytest.approx(3 + 2 * 1.73 - 0.83)


def motion(channel, peaks_m, clipped=False):
    sensor = Sensor("XX", "A", "", channel)
    return Motion(sensor, "", 0, 4, 99, clipped=clipped, displacements_m=peaks_m, highpass_hz=0.075)


def test_an_accelerometer_stands_in_for_a_seismometer_that_clips():
    motions = [motion("HH", (1e-4,) * 40, clipped=True), motion("HN", (1e-3,) * 40)]
    assert p_reading("A", KuyukAllen(), motions, 30, 8, 9).value == pytest.approx(6.2, abs=0.01)


def test_the_s_wave_is_kept_out_of_the_p_reading():
    motions = [motion("HN", (1e-3,) * 20 + (1e-2,) * 20)]
    assert p_reading("A", KuyukAllen(), motions, 30, 8, 2).value == pytest.approx(6.2, abs=0.01)


def readings(scale, magnitudes, seen_s=4.0, **more):
    """What stations at 50 km would read if each saw an earthquake of its own magnitude."""
    blank = [ScaleReading(f"S{n}", scale, 0, 50, seen_s, **more) for n in range(len(magnitudes))]
    return [
        r._replace(value=v)
        for r, v in zip(blank, CALIBRATION.expected(blank, np.array(magnitudes)), strict=True)
    ]


def test_one_station_never_carries_a_magnitude_and_of_two_the_lower_is_believed():
    assert joint_magnitude(readings("Mpd", [5]) + readings("ML", [5])).value is None
    agreed, at_odds = (joint_magnitude(readings("ML", pair, 60)) for pair in ([4, 4], [4, 7]))
    assert 3.3 < at_odds.value < 4.4 and at_odds.uncertainty > 2 * agreed.uncertainty
    for wrong in (2, 8):
        assert joint_magnitude(readings("ML", [4.9, 5.1, wrong], 60)).value == pytest.approx(4.9, abs=0.25)


def test_a_gain_that_is_far_too_low_is_left_out_of_a_scale_with_only_two_stations():
    right = readings("Mpd", [7, 7]) + readings("ML", [7] * 3, 60) + readings("Mj", [7] * 3, 60)
    wrong = [each._replace(value=each.value - 2.2) if each.station == "S0" else each for each in right]
    assert joint_magnitude(wrong).value == pytest.approx(joint_magnitude(right).value, abs=0.2)


def test_a_gain_that_is_far_too_high_is_not_believed_where_all_the_sensors_clip():
    right = (
        readings("Mpd", [5.3] * 5)
        + readings("ML", [5.3] * 5, 20, bound="lower")
        + readings("Mj", [5.3] * 5, 20, bound="lower")
    )
    wrong = [each._replace(value=each.value + 2.2) if each.station == "S0" else each for each in right]
    assert joint_magnitude(wrong).value == pytest.approx(joint_magnitude(right).value, abs=0.2)


def test_a_clipped_or_unfinished_peak_can_only_raise_the_magnitude():
    sure = readings("Mj", [6, 6], 60)
    low, high = (readings("Mj", [size] * 4, 60, bound="lower") for size in (4, 6.8))
    assert joint_magnitude(sure + low).value == pytest.approx(joint_magnitude(sure).value, abs=0.02)
    assert joint_magnitude(sure + high).value > 6.5


def test_a_narrow_band_is_corrected_and_a_short_window_is_less_sure():
    narrow = readings("Mpd", [5] * 6, highpass_hz=3.0)
    assert narrow[0].value < 4 and joint_magnitude(narrow).value == pytest.approx(5, abs=0.35)
    brief, whole = (joint_magnitude(readings("Mpd", [5.5] * 6, seen_s)) for seen_s in (0.5, 4))
    assert brief.uncertainty > whole.uncertainty


def test_a_great_earthquake_outgrows_its_saturated_p_wave():
    first = readings("Mpd", [8] * 6)
    assert joint_magnitude(first).value < 7
    later = joint_magnitude(first + readings("ML", [8] * 6, 90) + readings("Mj", [8] * 6, 90))
    assert later.value == pytest.approx(8, abs=0.5)


STATIONS = scatter_stations(6, *MIDDLE, 70)


def played(packets):
    centre = Centre(STATIONS)
    rounds = node_rounds(Recording(packets, STATIONS, []), load_picker(), 1.0)
    return centre, alerts(news for now_ns, sent in rounds for news in centre.handle(sent, now_ns))


@pytest.mark.slow
def test_a_gain_that_is_off_by_a_hundred_hardly_moves_the_last_magnitude():
    packets = simulate_packets(STATIONS, [earthquake(seconds=12, magnitude=5)], START_NS, 45)
    right = played(packets)[1][-1]
    assert right.magnitude == pytest.approx(5, abs=0.25)
    assert right.magnitude_type in ("ML", "Mj") and 0.1 < right.magnitude_uncertainty < 0.4
    for factor in (0.01, 100):
        issued = played(
            [replace(p, samples=p.samples * factor) if p.station == "S000" else p for p in packets]
        )[1]
        assert issued[-1].magnitude == pytest.approx(right.magnitude, abs=0.3)
        assert max(alert.magnitude or 0 for alert in issued) < 5.7


@pytest.mark.slow
def test_an_alerts_magnitude_does_not_dip_while_the_earthquake_may_still_grow():
    rounds = node_rounds(
        Recording(
            simulate_packets(STATIONS, [earthquake(seconds=12, magnitude=6.5)], START_NS, 75), STATIONS, []
        ),
        load_picker(),
        1.0,
    )

    def weaker(m):
        return (
            replace(
                m,
                wood_anderson_m=m.wood_anderson_m / 6,
                displacement_m=m.displacement_m / 6,
                wood_anderson_horizontals_m=None,
            )
            if isinstance(m, Shaking)
            else m
        )

    centre = Centre(STATIONS)
    news = [each for now_ns, sent in rounds for each in centre.handle(map(weaker, sent), now_ns)]
    early = [
        each
        for each in news
        if getattr(each, "issued_ns", getattr(each, "updated_ns", 0)) < START_NS + 35 * 10**9
    ]
    told, known = (
        [each.magnitude for each in early if isinstance(each, kind) and each.magnitude]
        for kind in (Alert, Event)
    )
    assert max(told) - told[-1] < max(known) - known[-1] - 0.2
    assert alerts(news)[-1].magnitude == pytest.approx(centre.catalogue.events()[0].magnitude, abs=0.1)


@pytest.mark.slow
def test_a_great_earthquake_is_read_beyond_the_stations_beside_its_rupture():
    stations, source = scatter_stations(60, *MIDDLE, 240), earthquake(0, 0, magnitude=7.5)
    sent = messages([source], 110, stations)
    for station in stations:
        away_km = np.hypot(error_km(station, source), 10)
        # Within 65 km, a station feels only the part of the rupture that is next to it.
        size = 6.3 if away_km < 65 else CALIBRATION.expected([ScaleReading("", "Mj", 0, away_km, 60)], 7.5)[0]
        metres, sensor = (
            10 ** (size - displacement_magnitude(1, away_km)),
            Sensor(*station.code.split("."), "", "HN"),
        )
        second = int(11 + away_km / 3.4)
        sent.append((at(second + 1), Shaking(sensor, at(second), 1, 0.1, 1, 0, metres)))
    play(centre := Centre(stations), sent, 2 * 10**9)
    assert centre.catalogue.events()[0].magnitude > 7.1


def test_a_foreshock_does_not_take_the_main_shocks_shaking():
    sources = [earthquake(seconds=12, magnitude=2.6), earthquake(seconds=24, magnitude=6.5)]
    centre, issued = played(simulate_packets(STATIONS, sources, START_NS, 55))
    assert len({alert.id for alert in issued}) == 1 and issued[-1].kind != "cancel"
    assert [event.magnitude for event in centre.catalogue.events()] == pytest.approx([6.5, 2.6], abs=0.6)


@pytest.fixture(scope="module")
def small():
    """What a node says of a simulated earthquake whose horizontals' mean gives ML 2.8 at every station."""
    packets = simulate_packets(STATIONS, [earthquake(seconds=12, magnitude=2.8)], START_NS, 45)
    return node_rounds(Recording(packets, STATIONS, []), load_picker(), 1.0)


def last_event(rounds, stations=STATIONS, settings=None, change=lambda message: [message]):
    centre = Centre(stations, Settings.from_mapping(settings or {}))
    for now_ns, sent in rounds:
        centre.handle([new for m in sent for new in (change(m) if isinstance(m, Shaking) else [m])], now_ns)
    (event,) = centre.catalogue.events()
    return event


def test_a_small_earthquake_gets_its_ml_with_the_centres_attenuation_and_the_stations_terms(small):
    event = last_event(small)
    assert (event.magnitude, event.magnitude_type) == (pytest.approx(2.8, abs=0.06), "ML")
    regional = last_event(small, settings={"attenuation": {"base": 3.3}})
    assert regional.magnitude == pytest.approx(event.magnitude + 0.3, abs=0.011)
    corrected = last_event(small, Stations(replace(each, magnitude_term=-0.2) for each in STATIONS))
    assert corrected.magnitude == pytest.approx(event.magnitude - 0.2, abs=0.011)


def test_a_released_node_that_gives_only_the_larger_horizontal_still_gives_ml(small):
    event = last_event(small, change=lambda message: [replace(message, wood_anderson_horizontals_m=None)])
    assert event.magnitude == pytest.approx(2.8, abs=0.1)


def test_a_slower_copy_of_a_stream_is_not_read(small):
    def with_copy(message):
        slow = replace(
            message, sensor=message.sensor._replace(channel="SN"), wood_anderson_horizontals_m=None
        )
        return [message, replace(slow, wood_anderson_m=message.wood_anderson_m / 2)]

    assert last_event(small, change=with_copy).magnitude == last_event(small).magnitude
