"""What each kind of sensor says about a track's state."""
