"""Units, particles, errors and the reading of YAML, which every other package uses."""
