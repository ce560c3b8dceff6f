defaults:
  - _self_
  - data: simulated
  - trainer: default
  - model: stream
  - experiment: null

seed: 0
# A checkpoint or a shipped model's name, to fine-tune from.
init: null
# The run's folder. By default it is under runs/, named for these settings.
output: null
# Which epoch's weights are exported: best (the lowest dev loss) or last.
keep: best

data:
  # A folder of continuous noise to mix into the windows.
  noise: null
  batch_size: 32
  # 0 draws as many windows an epoch as there are training records.
  steps_per_epoch: 0
  max_dev_records: 5000
  workers: 0
  select:
    split_by: event
    manual_only: false
    min_snr_db: null
    min_magnitude: null
    max_distance_km: null
    collections: null
    exclude_collections: null

optimizer:
  name: muon  # or adam, adamw
  lr: 0.006
  weight_decay: 0.05
  schedule: linear  # or plateau, constant
