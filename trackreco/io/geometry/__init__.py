"""Reads and writes geometry files and field maps."""
