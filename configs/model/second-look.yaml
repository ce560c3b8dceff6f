# @package _global_
defaults:
  - /task: picking
  - _self_

name: second-look
model:
  _target_: larzeh.models.second_look.SecondLookNet
  widths: [48, 64, 96]
  frames: 100
  onset_samples: 1500
  dropout: 0.1
task:
  _target_: larzeh.training.second_look.SecondLookTask
  # It learns to judge these pickers' peaks.
  pickers: [stream, multitask]
  # What the weakest picks need of it. Dev has too few false ones to choose this by.
  threshold: 0.9
