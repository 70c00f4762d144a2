"""Magnetic fields: their descriptions, their maps, and their value at a point."""
