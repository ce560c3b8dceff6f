import numpy as np
import pytest

from larzeh.evaluation.scoring import RecordPicks, best_threshold, bootstrap, match, match_detections

NAN = np.nan


def score(rows, labels, noise=None, **options):
    is_noise = np.array(noise or [False] * len(labels))
    return match(RecordPicks.of(rows), np.array(labels, float), is_noise, **options).score()


def test_a_label_takes_one_hit_and_it_is_the_nearest():
    assert score([(0, 9.7, 0.9), (0, 10.1, 0.2)], [10]) == pytest.approx((0.5, 1, 2 / 3, 0.1))


def test_a_pick_exactly_at_the_tolerance_is_a_hit():
    assert score([(0, 10.3, 1), (1, 10.31, 1)], [10.2, 10.2], tolerance_s=0.1).recall == 0.5


def test_an_earthquake_with_no_label_is_not_scored_but_noise_is():
    rows = [(0, 5, 1), (1, 5, 1), (1, 8, 1), (2, 5, 1)]
    assert score(rows, [5, NAN, NAN], [False, False, True]) == pytest.approx((0.5, 1, 2 / 3, 0))


def test_no_picks_score_zero_and_have_no_precision():
    assert score([], [5]) == pytest.approx((NAN, 0, 0, NAN), nan_ok=True)


def test_residual_is_label_less_pick():
    matches = match(RecordPicks.of([(0, 5.2, 1)]), np.array([5.0]), np.array([False]))
    assert matches.residual_s == pytest.approx([-0.2])


def test_best_threshold_parts_true_peaks_from_false_ones():
    curve = np.zeros(1000, np.float32)
    curve[[200, 600]] = 0.62, 0.48
    threshold, best = best_threshold(
        RecordPicks.from_curves([curve], 100), np.array([2.0]), np.array([False])
    )
    assert (threshold, best.f1) == (0.55, 1)


def test_detection_counts_whole_records():
    matches = match_detections(np.array([0.9, 0.2, 0.8, 0.1]), np.array([False, False, True, True]), 0.5)
    assert matches.score()[:3] == (0.5, 0.5, 0.5)
    assert np.isnan(matches.score().mae_s), "a detection has no time to be wrong about"


def test_each_of_a_records_arrivals_takes_a_pick_of_its_own():
    rows = [(0, 5.1, 1), (0, 20.2, 1), (1, 5.1, 1)]
    assert score(rows, [[5, 20], [5, 5.3]]) == pytest.approx((1, 0.75, 6 / 7, 0.4 / 3))


@pytest.mark.parametrize(("events", "least"), [(1, NAN), (10, 0.6915), (100, 0.9638)])
def test_a_flawless_score_has_clopper_and_pearsons_interval_or_none(events, least):
    picks = RecordPicks.of((record, 5, 1) for record in range(events))
    low, _ = bootstrap(match(picks, np.full(events, 5.0), np.zeros(events, bool)), np.arange(events))
    assert low.recall == pytest.approx(least, abs=1e-4, nan_ok=True)


@pytest.mark.parametrize(("per_event", "events"), [(1, 400), (16, 25)])
def test_intervals_are_as_wide_as_the_number_of_events_implies(per_event, events):
    event = np.arange(400) // per_event
    picks = RecordPicks.of((record, 5, 1) for record in np.flatnonzero(event % 2))
    low, high = bootstrap(match(picks, np.full(400, 5.0), np.zeros(400, bool)), event)
    assert high.recall - low.recall == pytest.approx(2 * 1.96 * 0.5 / np.sqrt(events), rel=0.15)
