"""Variants of the fit that serve to compare methods, and improve no result."""
