"""The finder for drift chambers, which matches segments from chamber to chamber."""
