"""The fit with time and speed, after the TimTrack method of Garzón."""
