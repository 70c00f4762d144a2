"""Planes, sensors, materials and fields, and the YAML that describes them."""
