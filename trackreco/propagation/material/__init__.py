"""Material effects: multiple scattering, energy loss and its fluctuations."""
