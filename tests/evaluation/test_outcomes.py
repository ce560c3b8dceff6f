import numpy as np
import pytest

from larzeh.datasets.simulated import simulated_dataset
from larzeh.evaluation.material import Material
from larzeh.evaluation.outcomes import differences, outcome_table
from larzeh.evaluation.records import Predictions
from larzeh.evaluation.scoring import RecordPicks
from larzeh.evaluation.summary import summary_notes

EARTHQUAKES = 60


@pytest.fixture(scope="module")
def material():
    records = simulated_dataset(80)
    records = records.select(~records.metadata["is_noise"])
    return Material(records, records, "all", None, {}, 0, "")


def outcomes(material, late):
    """Of a model that picks each P, the first `late` of them 2 s late."""
    times_s = material.test.metadata["p_sample"] / 100 + 2 * (np.arange(EARTHQUAKES) < late)
    picks = RecordPicks.of((row, time_s, 0.9) for row, time_s in enumerate(times_s))
    found = Predictions({"P": picks}, np.ones(EARTHQUAKES), np.empty(0))
    return outcome_table(found, material, {"detection": 0.5, "P": 0.5})


def test_a_late_pick_is_a_miss_with_its_residual_and_a_false_pick(material):
    rows = outcomes(material, late=1).query("task == 'P' and record == 'simulated_00000'")
    assert rows.outcome.tolist() == ["miss", "false"]
    assert rows.residual_s.tolist() == pytest.approx([-2, np.nan], nan_ok=True)
    assert rows.probability.tolist() == [0.9, 0.9]


@pytest.mark.parametrize(
    ("late", "verdict"), [(2, "no clear winner. good leads"), (20, "good wins. It leads")]
)
def test_a_winner_is_named_only_when_its_lead_is_beyond_chance(material, late, verdict):
    rows = differences({"poor": outcomes(material, late), "good": outcomes(material, 0)}, material)
    notes = summary_notes({"differences": rows, "data": {"warnings": []}})
    assert notes[1].startswith(f"P F1: {verdict} poor by {late / EARTHQUAKES:.3f} (")
