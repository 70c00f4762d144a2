"""The formula compiler, SIMD types and typed records, from which kernels are built."""
