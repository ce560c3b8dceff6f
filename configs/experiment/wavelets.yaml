# @package _global_
# A short run, for a first look at sweep=detectors on a CPU.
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
