"""The vertex stage: the primary vertex of each event."""
