# @package _global_
# The detectors' published recipe, with none of our augmentations. Add data.source=FOLDER.
defaults:
  - lcnn-stead-augmented

task:
  augment: false
  each_record_once: true
  noise_weight: 1
