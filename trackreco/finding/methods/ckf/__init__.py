"""The combinatorial Kalman finder, for strips and pixels in any arrangement."""
