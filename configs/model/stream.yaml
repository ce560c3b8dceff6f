# @package _global_
defaults:
  - /task: picking

name: stream
model:
  _target_: larzeh.models.stream.StreamNet
  channels: 48
  # One number a layer, in frames of 0.1 s: n looks n frames each way, and -n looks 2n back.
  early: [1, 2, -4, -11, -28]
  late: [4, 11, -22, -54, 5, 1]
  bands_hz: [1.4, 2.3, 3.7, 6.0, 9.5, 15.0, 23.0, 34.0]
  steps: [2, 2, 3, 5, 5, 5, 5, 5]
  short_frames: 40
  long_frames: 160
  window_samples: 3600
