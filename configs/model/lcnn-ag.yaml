# @package _global_
defaults:
  - lcnn
  - _self_

name: lcnn-ag
model:
  attention: ag
