"""The surfaces on which tracks are measured, and their placement in space."""
