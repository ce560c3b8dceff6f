# @package _global_
defaults:
  - lcnn
  - _self_

name: lcnn-cbam
model:
  attention: cbam
