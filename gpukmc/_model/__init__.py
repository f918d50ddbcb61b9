"""The physics: parameters, initial states, the event table and the paper's criteria.

Imports only the loose modules.
"""

from .parameters import Model

__all__ = ["Model"]  # pickles of release 1.0 look for it here
