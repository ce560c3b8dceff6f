# @package _global_
defaults:
  - lcnn
  - _self_

name: lcnn-se
model:
  attention: se
