"""Reads and writes trackreco's own ROOT files."""
