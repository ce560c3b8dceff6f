# @package _global_
# Go on from the shipped model of the same name. Add data.source=FOLDER, and model=NAME unless it is stream.
init: ${name}
data:
  batch_size: 16
  steps_per_epoch: 100
optimizer:
  lr: 0.0005
trainer:
  max_epochs: 5
