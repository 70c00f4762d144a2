"""Vertex fitters, for primary and for secondary vertices."""
