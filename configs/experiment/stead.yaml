# @package _global_
# The multitask picker's published recipe. Add data.source=FOLDER.
defaults:
  - override /data: stead
  - override /model: multitask

data:
  batch_size: 8
optimizer:
  name: adam
  lr: 1e-4
  weight_decay: 0
  schedule: plateau
trainer:
  max_epochs: 200
