# @package _global_
defaults:
  - /task: picking

name: multitask
model:
  _target_: larzeh.models.multitask.MultitaskNet
  # Any continuous wavelet of PyWavelets.
  wavelet: cgau2
  frequencies_hz: [1.8, 2.8, 4.3, 6.5, 10.0, 15.0, 22.0, 32.0]
  widths: [32, 64, 96]
  decoder_widths: [16, 32, 32]
  transformers: 2
  heads: 4
  window_samples: 6000
task:
  augmentation:
    short_record: 0.3
