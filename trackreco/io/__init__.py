"""ROOT files, streams and importers."""
