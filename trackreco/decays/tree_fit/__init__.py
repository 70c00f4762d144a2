"""The fit of a whole decay tree, from the daughters' tracks to the production vertex."""
