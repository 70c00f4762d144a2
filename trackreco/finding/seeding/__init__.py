"""Seeding: short combinations of hits from which track candidates start."""
