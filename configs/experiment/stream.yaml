# @package _global_
# The shipped streaming picker. On a processor without bfloat16, trainer.precision=32-true is faster.
defaults:
  - corpus
  - override /model: stream

task:
  # It was trained on the corpus's train split, so cross-validate with experiment=corpus instead.
  teacher: {source: multitask, share: 0.6}
  augmentation:
    low_rate: 0.2
    clip: 0.1
trainer:
  max_epochs: 15
  precision: bf16-mixed
