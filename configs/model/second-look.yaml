# @package _global_
defaults:
  - /task: picking
  - _self_

name: second-look
model:
  _target_: larzeh.models.second_look.SecondLookNet
  widths: [32, 48, 64]
  frames: 100
  onset_samples: 1500
  dropout: 0.1
task:
  _target_: larzeh.training.second_look.SecondLookTask
  # It learns to judge these pickers' peaks, and its threshold keeps this share of the real ones on dev.
  pickers: [stream, multitask]
  kept: 0.99
