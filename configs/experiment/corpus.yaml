# @package _global_
# What the shipped pickers' recipes share. Any picker can be trained by it: add model=NAME.
defaults:
  - override /data: corpus

# The learning rate falls to zero, so the last weights are already an average of the late ones.
keep: last
data:
  batch_size: 16
  steps_per_epoch: 1000
optimizer:
  lr: 0.006
  weight_decay: 0.1
