"""One module for each group of routes. Each names its own `router`."""
