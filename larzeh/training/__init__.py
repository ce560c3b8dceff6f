"""Lightning modules, losses and cross-validation."""
