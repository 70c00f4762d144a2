"""Track following: adds the hits that lie along a candidate's path."""
