"""Replicas in, integer sums out: the contract, the two engines, and the choice between them.

May import _study, _measures and _model.
"""
