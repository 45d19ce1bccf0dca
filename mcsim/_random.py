"""Random streams addressed by key, so that results do not depend on who draws them or when."""

import numbers
from typing import TypeAlias

import numpy as np

from ._errors import InputError

RandomSource: TypeAlias = int | np.random.SeedSequence | np.random.Generator | None

_KEY_WORDS = 6


def root_seed(rng: RandomSource) -> int:
    """The integer from which every stream of one call derives.

    An integer is its own root and a SeedSequence always gives the same one. A Generator is
    advanced, so successive calls differ. None takes fresh entropy.
    """
    if isinstance(rng, np.random.Generator):
        return int.from_bytes(rng.bytes(16), "little")
    if rng is None:
        rng = np.random.SeedSequence()
    if isinstance(rng, np.random.SeedSequence):
        return int.from_bytes(rng.generate_state(4).astype("<u4").tobytes(), "little")
    if isinstance(rng, numbers.Integral) and not isinstance(rng, bool) and rng >= 0:
        return int(rng)
    raise InputError(
        f"rng must be a non-negative integer, a SeedSequence or a Generator, not {rng!r}"
    )


def stream(seed: int, *key: int) -> np.random.Generator:
    """The Generator at address `key`, up to six 32-bit words, under the root `seed`."""
    if len(key) > _KEY_WORDS or not all(0 <= word < 2**32 for word in key):
        raise ValueError(f"{key} is not a stream key")
    # SeedSequence concatenates its words, so only keys of one length are free of collisions.
    words = (len(key), *key) + (0,) * (_KEY_WORDS - len(key))
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=words)))
