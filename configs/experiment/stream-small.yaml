# @package _global_
# The shipped streaming picker of half the cost.
defaults:
  - pickers
  - override /model: stream-small

task:
  teacher: {source: multitask, share: 0.5}
data:
  batch_size: 128
  steps_per_epoch: 500
trainer:
  max_epochs: 18
