"""The decay stage: short-lived particles from their daughters."""
