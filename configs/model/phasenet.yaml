# @package _global_
defaults:
  - /task: picking
  - _self_

name: phasenet
model:
  _target_: larzeh.models.peers.PhaseNet
  filter_factor: 1
task:
  augmentation:
    short_record: 0.3
