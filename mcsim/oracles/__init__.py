"""The deterministic methods that the samplers are checked against."""
