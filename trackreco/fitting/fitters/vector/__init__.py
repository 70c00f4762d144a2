"""The vector engine: a float32 Kalman fit with one track in each SIMD lane."""
