"""Maximum likelihood: one EM loop, one direct maximiser, and model comparison."""
