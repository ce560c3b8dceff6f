_target_: larzeh.training.picking.PickingTask
# +task.loss and +task.labels replace the loss and the labels' shape: see docs/guides/experiments.md.
# The provisional curve is the streaming picker's alone.
bce_weights: {event: 0.05, P: 1.0, S: 1.0, provisional: 0.3}
l1_weights: {event: 0.005, P: 0.05, S: 0.05, provisional: 0.0}
# Models that look for the earthquakes that have no labels, so that those are not taught as noise.
labellers: []
# Folders of continuous data with all their picks, in waveforms/ and picks.csv.
sequences: []
# Waveform files of instrument faults, which are added to the noise.
artefacts: []
sampling:
  noise_share: 0.15
  burst_share: 0.5
  sequence_share: 0.12
  balance: 0.4
  p_label_shift_s: {sichuan_axi: 0.08, sichuan_vertical: 0.08}
# The chance of each change to a window. task.augmentation=null switches off all but the shift.
augmentation:
  shift: 1.0
  stretch: 0.85
  low_rate: 0.1
  rupture: 0.06
  swell: 0.4
  second_event: 0.4
  noise: 0.5
  faint_onset: 0.0
  traffic: 0.4
  interference: 0.0
  turn: 1.0
  tilt: 0.6
  clip: 0.06
  glitch: 0.1
  gap: 0.08
  coarse_counts: 0.0
  outage: 0.0
  weak_channels: 0.0
  drop_channels: 0.1
  short_record: 0.0
