"""The classical pickers. Each has a module of its own, so that none waits for the libraries of another."""
