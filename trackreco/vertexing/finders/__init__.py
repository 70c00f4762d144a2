"""Vertex finders, which decide how many vertices there are and roughly where."""
