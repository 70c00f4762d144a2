"""What follows a fit on request: constraints, kink angles and extrapolated states."""
