"""Tries combinations of daughters, and keeps those that may come from one point."""
