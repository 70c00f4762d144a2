"""The combinatorial Kalman finder."""
