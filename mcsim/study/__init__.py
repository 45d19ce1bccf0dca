"""Replication, checkpoints, storage and summaries. Nothing here knows a model."""
