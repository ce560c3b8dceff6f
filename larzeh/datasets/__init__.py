"""Labelled records: STEAD, SeisBench's format and simulated ones; labels, augmentation, folds."""
