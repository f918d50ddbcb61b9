"""The three versions that a result carries."""

__version__ = "1.0.0"

# The layout of a store. Every released value must stay readable.
FORMAT_VERSION = 1

# The map from a seed to trajectories. It covers _streams, _events and the engines' arithmetic.
STREAM_VERSION = 1
