"""The shells that run nodes and centres as services: SeedLink in, NATS between."""
