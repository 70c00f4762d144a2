"""The search for segments in drift chambers. Krebs 3."""
