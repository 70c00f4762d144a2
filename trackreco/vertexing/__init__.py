"""The vertex stage, and the fits of primary and secondary vertices."""
