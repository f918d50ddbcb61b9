"""The numba engine: replicas in lockstep across SIMD lanes. May import the contract, not cuda."""
