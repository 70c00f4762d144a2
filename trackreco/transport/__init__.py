"""Carries particles through fields and material."""
