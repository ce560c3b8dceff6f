# @package _global_
# The shipped multitask picker.
defaults:
  - corpus
  - override /model: multitask

trainer:
  max_epochs: 3
