# @package _global_
defaults:
  - stream
  - _self_

name: stream-small
model:
  channels: 32
  steps: [1, 2, 2, 3, 4, 4, 4, 4]
  horizontal_steps: [1, 1, 1, 2, 2, 3, 3, 3]
