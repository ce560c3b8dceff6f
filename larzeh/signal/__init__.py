"""Pure array maths: filters, resampling, wavelets, transforms."""
