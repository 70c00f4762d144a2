"""The detector: its surfaces, sensors, materials and magnetic field."""
