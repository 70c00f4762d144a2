"""Linearises tracks near a vertex, as the vertex fitters need them."""
