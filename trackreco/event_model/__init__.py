"""The tables of hits, tracks and track states that the stages work on."""
