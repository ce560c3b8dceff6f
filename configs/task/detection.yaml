_target_: larzeh.training.detection.DetectionTask
# Windows are shifted in any case. This adds stretching, noise, bursts, glitches, gaps and dead channels.
augment: true
dev_windows_per_record: 4
# Continuous data is mostly noise, so in choosing the threshold a false window on dev counts this many times.
noise_weight: 3
