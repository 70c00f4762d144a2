"""Reads tables of text, such as CSV files. Hits, tracks and field maps all come through here."""
