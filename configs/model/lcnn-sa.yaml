# @package _global_
defaults:
  - lcnn
  - _self_

name: lcnn-sa
model:
  attention: sa
