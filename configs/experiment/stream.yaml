# @package _global_
# The shipped streaming picker. On a processor without bfloat16, trainer.precision=32-true is faster.
defaults:
  - corpus
  - override /model: stream

trainer:
  max_epochs: 24
  precision: bf16-mixed
