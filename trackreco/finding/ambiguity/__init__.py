"""Scoring, ambiguity resolution and clone merging."""
