# Arguments of Lightning's Trainer. Add any other as +trainer.NAME=VALUE.
max_epochs: 20
max_steps: -1
accelerator: auto
devices: 1
num_nodes: 1
strategy: auto
precision: 32-true
gradient_clip_val: null
enable_progress_bar: true
