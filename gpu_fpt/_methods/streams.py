"""The random numbers of kernels/numbers/random.h, for NumPy arrays of walkers."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from gpu_fpt._checks import Array

_Drawn = TypeVar("_Drawn")
_WORD = 0xFFFFFFFF
_u32 = np.uint32
# Arrays are quicker to hand to a ufunc than Python's numbers.
_SHIFTS = [np.array(bits, _u32) for bits in range(32)]
_NUMBERS = {
    np.dtype(dtype): [np.array(value, dtype) for value in (0.5, 2.0**-31, np.pi * 2.0**-31, -2)]
    for dtype in (np.float32, np.float64)
}


def philox(block: Array, key: int | Array) -> Array:
    """Returns Philox4x32-10 of each column of four words."""
    a, b, c, d = block.astype(np.uint64)
    key_low, key_high = key & _WORD, key >> 32
    for _ in range(10):
        first, third = a * 0xD2511F53, c * 0xCD9E8D57
        a, b = (third >> 32) ^ b ^ key_low, third & _WORD
        c, d = (first >> 32) ^ d ^ key_high, first & _WORD
        key_low, key_high = (key_low + 0x9E3779B9) & _WORD, (key_high + 0xBB67AE85) & _WORD
    return np.array([a, b, c, d], _u32)


class Streams:
    """One xoshiro128++ stream a walker. Every draw gives one number for each."""

    def __init__(self, state: Sequence[Array]) -> None:
        """Takes the generator's four words, then the logarithm for the next exponential."""
        self.state, self.dtype = list(state), state[-1].dtype
        self._numbers = _NUMBERS[self.dtype]

    @classmethod
    def of_walkers(cls, seed: int | Array, indices: Array, dtype: Any) -> "Streams":
        block = np.zeros((4, len(indices)), np.uint64)
        block[0], block[1] = indices & _WORD, indices >> 32
        streams = cls([*philox(block, seed), np.zeros(len(indices), dtype)])
        streams._next_logarithm()
        return streams

    def subset(self, walkers: Array | slice) -> "Streams":
        return Streams([word[walkers] for word in self.state])

    def draw_for(self, walkers: Array, draw: Callable[..., _Drawn], *arguments: Any) -> _Drawn:
        """Returns `draw(streams, *arguments)` for some walkers, and advances only their streams."""
        ahead = self.subset(walkers)
        drawn = draw(ahead, *arguments)
        for word, advanced in zip(self.state, ahead.state, strict=True):
            word[walkers] = advanced
        return drawn

    def words(self, out: Array | None = None) -> Array:
        a, b, c, d, _ = self.state
        result: Array = np.add(a, d, out)
        spare = result >> _SHIFTS[25]
        result <<= _SHIFTS[7]
        result |= spare
        result += a
        np.left_shift(b, _SHIFTS[9], spare)
        c ^= a
        d ^= b
        b ^= c
        a ^= d
        c ^= spare
        np.right_shift(d, _SHIFTS[21], spare)
        d <<= _SHIFTS[11]
        d |= spare
        return result

    def _to_uniform(self, words: Array) -> Array:
        words >>= _SHIFTS[1]
        values = words.view(np.int32).astype(self.dtype)
        values += self._numbers[0]
        values *= self._numbers[1]
        return values

    def uniform(self) -> Array:
        return self._to_uniform(self.words())

    def _next_logarithm(self) -> Array:
        values, fresh = self.state[-1], self.uniform()
        self.state[-1] = np.log(fresh, out=fresh)
        return values

    def exponential(self) -> Array:
        return -self._next_logarithm()

    def signs(self) -> Array:
        return np.where(self.words().view(np.int32) > 0, 1, -1).astype(self.dtype)

    def normals(self, count: int) -> Array:
        """Returns `count` rows of normal variates (Box–Muller), and one more if that is odd."""
        pairs, walkers = (count + 1) // 2, len(self.state[0])
        turns, uniforms = np.empty((2, pairs, walkers), _u32)
        for pair in range(pairs):
            self.words(turns[pair])
            self.words(uniforms[pair])
        angle, logarithms = turns.view(np.int32).astype(self.dtype), self._to_uniform(uniforms)
        angle *= self._numbers[2]
        np.log(logarithms, logarithms)
        radius = np.vstack([self.state[-1], logarithms[:-1]]) if pairs > 1 else self.state[-1]
        self.state[-1] = logarithms[-1]
        radius *= self._numbers[3]
        np.sqrt(radius, radius)
        z = np.empty((pairs, 2, walkers), self.dtype)
        np.multiply(np.cos(angle), radius, z[:, 0])
        np.multiply(np.sin(angle, angle), radius, z[:, 1])
        return z.reshape(2 * pairs, walkers)
