"""The track finders, one for each value of `--method`."""
