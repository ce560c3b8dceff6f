# @package _global_
# The recipe behind the five shipped detectors. Choose one with model=.
defaults:
  - override /data: corpus
  - override /model: lcnn-sa

keep: last
data:
  batch_size: 64
  steps_per_epoch: 500
trainer:
  max_epochs: 3
