"""Imports hits, tracks and generator events from the files of other programs."""
