"""Observations, and the reader that makes them from a user's table."""
