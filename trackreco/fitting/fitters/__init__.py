"""The fitters. Each solves for a track's parameters in its own way."""
