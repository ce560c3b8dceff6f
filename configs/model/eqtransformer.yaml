# @package _global_
defaults:
  - /task: picking
  - _self_

name: eqtransformer
model:
  _target_: larzeh.models.peers.EQTransformer
  lstm_blocks: 3
  drop_rate: 0.1
task:
  augmentation:
    short_record: 0.3
