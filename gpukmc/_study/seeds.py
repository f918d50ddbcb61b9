"""Seeds, in the forms that people and file formats hold them."""

import secrets
from typing import Any

import numpy as np

from .. import _checks

MAX_SEED = 2**128 - 1
LARGEST_PLAIN = 2**31 - 1  # of the integers that every netCDF format holds


class LongSeed(int):
    """An integer that netCDF writers, which turn attributes into arrays, store as its digits."""

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(int(self), dtype) if dtype else np.array(str(int(self)).encode())

    def __eq__(self, other: object) -> bool:
        return str(int(self)) == other if isinstance(other, str) else int(self) == other

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = int.__hash__


def as_attribute(seed: int) -> int:
    return seed if seed <= LARGEST_PLAIN else LongSeed(seed)


def draw_seed() -> int:
    return secrets.randbits(63)


def checked_seed(seed: Any) -> int | None:
    """A SeedSequence always gives the same seed; a Generator advances and gives a new one."""
    if seed is None:
        return None
    if isinstance(seed, np.random.SeedSequence):
        return int.from_bytes(seed.generate_state(4).astype("<u4").tobytes(), "little")
    if isinstance(seed, np.random.Generator | np.random.BitGenerator):
        return int.from_bytes(np.random.default_rng(seed).bytes(16), "little")
    if isinstance(seed, str | bytes) and seed.isdigit() and int(seed) > LARGEST_PLAIN:
        seed = int(seed)  # read back from netCDF
    return _checks.whole("seed", seed, 0, MAX_SEED)
