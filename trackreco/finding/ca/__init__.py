"""The cellular automaton, for stacks of planes. Gorbunov 4.1."""
