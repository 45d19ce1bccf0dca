"""The Monte Carlo methods. Nothing here imports an oracle."""
