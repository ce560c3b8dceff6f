"""Training windows: cut from records on the host, then augmented and labelled in batches on the device."""
