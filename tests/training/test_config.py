import pytest
from omegaconf import OmegaConf

from larzeh.errors import UsageError
from larzeh.training.config import CONFIGS, Call, compose, plain_settings
from larzeh.training.run import train

EXPERIMENT = "# @package _global_\nseed: 3  # café\n"


def own(folder, content, name="mine.yaml"):
    (folder / "experiment").mkdir()
    (folder / "experiment" / name).write_bytes(content)
    return plain_settings(compose(["experiment=mine"], folder))


@pytest.mark.slow
@pytest.mark.parametrize(
    "content",
    [
        *(EXPERIMENT.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "cp1252")),
        EXPERIMENT.replace("\n", "\r\n").encode(),
        f"# My experiment\n{EXPERIMENT}".encode(),
        b"seed: 3\n",
    ],
)
def test_an_experiment_is_applied_however_it_was_saved(content, tmp_path):
    assert own(tmp_path, content)["seed"] == 3


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"sead: 3\n", "sead: no such setting"),
        (b"data: {batchsize: 3}\n", "data.batchsize: no such setting"),
        (b"seed: [3\n", r"mine\.yml: not valid YAML"),
        ("output: café\n".encode("cp1252"), "save the file as UTF-8"),
    ],
)
def test_a_fault_in_an_experiment_is_named(content, cause, tmp_path):
    with pytest.raises(UsageError, match=cause):
        own(tmp_path, content, "mine.yml")


def test_an_experiment_may_have_keys_of_its_own_that_it_refers_to(tmp_path):
    assert own(tmp_path, b"size: 7\ndata:\n  batch_size: ${size}\n")["data"]["batch_size"] == 7


@pytest.mark.slow
@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("optimiser.lr=0.1", "optimiser"),
        ("data.batch_size=0", "data.batch_size must be"),
        ("optimizer.lr=fast", "optimizer.lr must be"),
        ("trainer.max_steps=0", "trainer.max_steps must be"),
        ("data.select.dev_share=20", "dev_share must be"),
        ("+trainer.callbacks=[EarlyStopping]", "is no Callback"),
        ("model=nothing", "model/nothing"),
        ("data.source=/no/such (1), folder", r"such \(1\), folder: no such data set"),
        ("task._target_=no.Task", "task: "),
    ],
)
def test_a_wrong_setting_is_named(override, cause, small, tmp_path):
    with pytest.raises(UsageError, match=cause):
        train(compose([*small, override, f"output={tmp_path}"]))


@pytest.mark.slow
def test_a_detector_cannot_start_a_picker():
    with pytest.raises(UsageError, match="init=lcnn is a detector"):
        train(compose(["init=lcnn", "model=stream"]))


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(path.stem for path in (CONFIGS / "experiment").glob("*.yaml")))
def test_every_recipe_composes(name, monkeypatch):
    monkeypatch.setenv("LARZEH_DATA", "data")
    assert plain_settings(compose([f"experiment={name}", "data.source=simulated", "data.noise=null"]))["name"]


def test_init_alone_brings_the_gentle_recipe_and_a_new_name_leaves_the_start():
    assert compose(["init=multitask"]) == compose(["experiment=finetune", "model=multitask"])
    assert compose(["experiment=finetune", "name=mine"]).init == "stream"


def test_the_stead_recipe_is_the_published_one():
    config = compose(["experiment=stead"])
    optimizer = config.optimizer
    assert (config.name, config.data.batch_size, config.trainer.max_epochs) == ("multitask", 8, 200)
    assert (optimizer.name, optimizer.lr, optimizer.schedule) == ("adam", 1e-4, "plateau")
    select = config.data.select
    assert (select.max_earthquake_records, select.max_noise_records) == (500_000, 100_000)
    assert (config.task.augmentation, config.task.sampling) == (None, None)
    assert compose(["experiment=stead-augmented"]).task.augmentation.stretch > 0


def test_the_detectors_stead_recipe_is_the_published_one():
    config, ours = compose(["experiment=lcnn-stead"]), compose(["experiment=lcnn-stead-augmented"])
    assert (config.optimizer.name, config.data.batch_size, config.trainer.max_epochs) == ("adamw", 64, 75)
    assert (config.task.augment, ours.task.augment) == (False, True)


def swept(*overrides, keys):
    return [
        tuple(OmegaConf.select(run, key) for key in keys) for run in Call(overrides, multirun=True).runs()
    ]


@pytest.mark.slow
def test_a_multirun_takes_every_combination_of_data_sets_too():
    found = swept("seed=0,1", "data.source=simulated:40,my (2)", keys=["seed", "data.source"])
    assert found == [(0, "simulated:40"), (0, "my (2)"), (1, "simulated:40"), (1, "my (2)")]


@pytest.mark.slow
def test_each_starting_model_of_a_sweep_brings_its_own_settings():
    found = swept("init=multitask,lcnn,null", keys=["init", "name", "optimizer.lr"])
    assert found == [("multitask", "multitask", 0.0005), ("lcnn", "lcnn", 0.0005), (None, "stream", 0.006)]


@pytest.mark.slow
def test_a_folder_with_a_comma_is_one_data_set_and_a_swept_model_takes_its_own_keys(tmp_path):
    (folder := tmp_path / "a,b").mkdir()
    found = swept(
        f"data.source={folder}", "model=lcnn,lcnn-sa", "model.levels=5", keys=["data.source", "model.levels"]
    )
    assert found == [(str(folder), 5)] * 2


@pytest.mark.parametrize("override", ["hydra.run.dir=elsewhere", "hydra/launcher=joblib"])
def test_hydras_own_settings_are_not_dropped_in_silence_where_hydra_runs_nothing(override, caplog):
    compose([override])
    assert "apply only to `larzeh train" in caplog.text
