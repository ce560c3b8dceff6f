# @package _global_
# A short run, for the multirun over five detectors and four wavelets: see docs/methods/lcnn.md.
defaults:
  - override /data: corpus
  - override /model: lcnn

keep: last
data:
  batch_size: 32
  steps_per_epoch: 250
trainer:
  max_epochs: 1
task:
  dev_windows_per_record: 2
