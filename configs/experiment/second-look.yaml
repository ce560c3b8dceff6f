# @package _global_
# The network inside the shipped pickers that takes a second look at their picks.
defaults:
  - pickers
  - override /model: second-look

task:
  sampling:
    noise_share: 0.55
  augmentation:
    noise: 0.7
data:
  batch_size: 384
  steps_per_epoch: 500
trainer:
  max_epochs: 4
