"""From a study to a result: planning, threads, Dask, merging and progress.

May import _engines, _store, and all that they may.
"""
