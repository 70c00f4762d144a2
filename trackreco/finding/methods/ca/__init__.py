"""The cellular automaton for stacks of stations."""
