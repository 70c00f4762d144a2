"""The first estimate of a track's parameters, from its hits alone."""
