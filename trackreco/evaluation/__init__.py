"""The evaluate stage: how good a reconstruction is."""
