"""The signal tools on files: what `fill-gaps`, `deconvolve` and `stransform` read, write and draw."""
