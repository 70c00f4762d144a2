"""The fit stage: track parameters and their errors."""
