"""The simulate stage: events with full truth."""
