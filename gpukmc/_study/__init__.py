"""A checked study, its random streams, and the Dataset that it gives.

May import _measures and _model.
"""
