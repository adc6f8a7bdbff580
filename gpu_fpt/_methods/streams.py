"""The random numbers of kernels/random.h, for NumPy arrays of walkers."""

from typing import Any

import numpy as np

from gpu_fpt._checks import Array

_WORD = 0xFFFFFFFF
_u32 = np.uint32
_SHIFTS = [np.array(bits, _u32) for bits in range(32)]  # quicker to hand to a ufunc than an int


def philox(block: Array, key: int) -> Array:
    """Philox4x32-10 of each column of four words."""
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

    def __init__(self, state: Any, dtype: Any) -> None:
        self.state: list[Array] = list(state)
        self.dtype = dtype

    @classmethod
    def of_walkers(cls, seed: int, indices: Array, dtype: Any) -> "Streams":
        block = np.zeros((4, len(indices)), np.uint64)
        block[0], block[1] = indices & _WORD, indices >> 32
        return cls(philox(block, seed), dtype)

    def subset(self, walkers: Array | slice) -> "Streams":
        return Streams([word[walkers] for word in self.state], self.dtype)

    def follow(self, walkers: Array, ahead: "Streams") -> None:
        """Takes over the state of a subset that has drawn."""
        for word, advanced in zip(self.state, ahead.state, strict=True):
            word[walkers] = advanced

    def words(self) -> Array:
        a, b, c, d = self.state
        result = a + d
        spare = result >> _SHIFTS[25]
        result <<= _SHIFTS[7]
        result |= spare
        result += a
        np.left_shift(b, _SHIFTS[9], out=spare)
        c ^= a
        d ^= b
        b ^= c
        a ^= d
        c ^= spare
        np.right_shift(d, _SHIFTS[21], out=spare)
        d <<= _SHIFTS[11]
        d |= spare
        return result

    def uniform(self) -> Array:
        words = self.words()
        words >>= _SHIFTS[1]
        values = words.view(np.int32).astype(self.dtype)
        values += 0.5
        values *= 2.0**-31
        return values

    def exponential(self) -> Array:
        values = self.uniform()
        return np.negative(np.log(values, out=values), out=values)

    def signs(self) -> Array:
        return np.where(self.words().view(np.int32) > 0, 1, -1).astype(self.dtype)

    def normals(self, count: int) -> Array:
        """`count` rows, and one more if that is odd."""
        z = np.empty((count + count % 2, len(self.state[0])), self.dtype)
        for row in range(0, count, 2):
            radius = self.uniform()
            np.log(radius, out=radius)
            radius *= -2
            np.sqrt(radius, out=radius)
            angle = self.words().view(np.int32).astype(self.dtype)
            angle *= np.pi * 2.0**-31
            np.cos(angle, out=z[row])
            np.sin(angle, out=z[row + 1])
            z[row : row + 2] *= radius
        return z
