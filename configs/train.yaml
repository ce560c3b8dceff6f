defaults:
  - _self_
  - data: simulated
  - trainer: default
  - model: stream
  - sweep: null
  - experiment: null
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

seed: 0
# What to fine-tune: a checkpoint, a shipped model's name, or seisbench:CLASS:NAME_OR_PATH.
init: null
# The run's folder. By default it is under runs/, named for these settings.
output: null
# Which epoch's weights are exported: best (the lowest dev loss) or last.
keep: best
# last.ckpt is saved after each epoch, and after this many steps.
checkpoint_steps: 1000
# true, or a mode of torch.compile such as reduce-overhead, compiles the network's logits for training.
compile: false

data:
  # A folder of continuous noise to mix into the windows.
  noise: null
  # Your own augmentations, each with a _target_. They come after the task's.
  transforms: null
  batch_size: 32
  # 0 draws as many windows an epoch, over all devices, as there are training records.
  steps_per_epoch: 0
  max_dev_records: 5000
  # A split that takes at most this much is decoded once and shared. A larger one is read as it is drawn.
  memory_gb: 8
  # Processes that read records. null is none on a CPU, and up to 8 for each GPU.
  workers: null
  select:
    split_by: event
    # Shares of the events. null keeps the data set's own splits.
    dev_share: null
    test_share: null
    manual_only: false
    min_snr_db: null
    min_magnitude: null
    max_distance_km: null
    collections: null
    exclude_collections: null
    max_earthquake_records: null
    max_noise_records: null

optimizer:
  name: muon  # or adam, adamw; +optimizer._target_ names any other
  lr: 0.006
  weight_decay: 0.05
  schedule: linear  # or plateau, constant, or a section with a _target_

# How a run with `init` is held near its start. null trains on from those weights with none of this.
finetune:
  # The result is the starting weights unless the new ones beat them on dev.
  keep_start: true
  # Events move from train until dev has this share of them.
  dev_share: 0.3
  # The starting model is a teacher, and counts for as much as this many events' labels.
  teacher_events: 50
  # Patterns for the names of weights that stay as they are, such as [stem*, early.*].
  freeze: []
  # A small data set's epoch is longer than one pass.
  min_steps_per_epoch: 50

# Left as they are, Hydra's folders follow `output`, and a sweep's runs are named for the values that it sweeps.
hydra:
  output_subdir: null
  run: {dir: .}
  sweep: {dir: "", subdir: ""}
