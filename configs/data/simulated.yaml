source: simulated
