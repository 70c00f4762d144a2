"""The align stage: where the planes really are."""
