"""The use of hit times: time windows, event building and the start time of an event."""
