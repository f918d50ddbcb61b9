"""The numba engine: replicas in lockstep across SIMD lanes."""
