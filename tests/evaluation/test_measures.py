import numpy as np
import pytest

from larzeh.datasets.simulated import simulated_dataset
from larzeh.evaluation import measures
from larzeh.evaluation.material import Material
from larzeh.evaluation.subjects import open_subject


@pytest.mark.parametrize("lacking", ["dev records", "S labels on dev"])
def test_f1_near_is_at_the_models_own_threshold_where_dev_cannot_choose_one(lacking, monkeypatch):
    monkeypatch.setattr(measures, "SPEED_HOURS", 0.01)
    dataset, subject = simulated_dataset(30), open_subject("stream")
    if lacking == "dev records":
        material = Material.gather(dataset, "all", limit=8)
    else:
        table = dataset.metadata
        material = Material.gather(
            dataset.assign(s_sample=np.where(table.split == "dev", np.nan, table.s_sample))
        )
    scores = measures.measure(subject, material)["tasks"]["S"]
    assert scores["threshold_near"] == scores["threshold"] == subject.thresholds["S"]
    assert scores["f1_near"] >= scores["f1"] > 0
