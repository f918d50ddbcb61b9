"""Where sums and results are kept: a zarr store on disk, or memory.

May import _study, _measures and _model.
"""
