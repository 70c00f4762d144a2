"""Runs stages over files: settings, chunks and threads."""
