"""Datasets and results in, Matplotlib axes out."""
