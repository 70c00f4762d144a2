"""Recognises how a detector's planes form stations, chambers, superlayers and sectors."""
