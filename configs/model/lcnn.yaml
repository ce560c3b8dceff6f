# @package _global_
defaults:
  - /task: detection

name: lcnn
model:
  _target_: larzeh.models.lcnn.Lcnn
  attention: none
  # Any discrete wavelet of PyWavelets.
  wavelet: db10
  levels: 6
  window_samples: 2560
  channels: 48
