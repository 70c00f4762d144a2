"""The kinds of sensor, and how each turns a crossing into a reading."""
