import pytest

from larzeh.training.config import compose
from larzeh.training.run import train


@pytest.fixture(scope="session")
def small():
    """Overrides for a run of a few seconds."""
    return [
        "data.source=simulated:60",
        "data.batch_size=4",
        "data.steps_per_epoch=5",
        "model.channels=16",
        "trainer.enable_progress_bar=false",
    ]


@pytest.fixture(scope="session")
def run(small, tmp_path_factory):
    return train(compose([*small, "trainer.max_epochs=6", f"output={tmp_path_factory.mktemp('run')}"]))
