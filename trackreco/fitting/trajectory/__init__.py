"""The general engine's reference trajectory, and the iteration that moves it."""
