"""The generator against published answers, and each approximation against its error bound."""

import ctypes
import functools
import importlib

import numpy as np
import pytest
from scipy import special, stats

from gpu_fpt._backends import cuda
from gpu_fpt._backends.compilation import source
from gpu_fpt._methods.lattice import bernoulli
from gpu_fpt._methods.spheres import bessel_ratio
from gpu_fpt._methods.streams import Streams, philox
from gpu_fpt._native import compiler

# Counter, key and output, from the known-answer file of Random123.
PHILOX = [
    ([0, 0, 0, 0], 0, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
    ([0xFFFFFFFF] * 4, 2**64 - 1, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
    ([0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344], 0x299F31D0A4093822,
     [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1]),
]  # fmt: skip
# The reference implementation of xoshiro128++, from the state 1, 2, 3, 4.
XOSHIRO = [641, 1573767, 3222811527, 3517856514]
# Each reads the words w[4] or the number x, and sets a and b.
PROBES = {
    "philox": "philox(w, key); a = b = real(0);",
    "xoshiro": "Random r; for (int i = 0; i < 4; ++i) r.state[i] = w[i];"
    "for (int i = 0; i < 4; ++i) w[i] = r.next(); a = b = real(0);",
    "normal": "b = minus_log(to_uniform(w[0])); x = b + b; polar(x, w[1], a, x);",
    **{
        name: f"a = b = {name}(x);"
        for name in ["exp", "expm1", "log", "sin", "cos", "tan", "tanh", "sinh", "cosh", "floor"]
    },
    "pow": "a = pow(fabs(x), real(1.7)); b = pow(x, real(3));",
}
BODY = "".join(f"if (which == {i}) {{ {text} }}\n" for i, text in enumerate(PROBES.values()))
HEAD = (
    '#include "prelude.h"\nnamespace fpt {{\n{}'
    '#include "numbers/basics.h"\n#include "numbers/random.h"\n'
).format
CPU = (
    HEAD('#include "numbers/vector_types.h"\n#include "numbers/vector_math.h"\n')
    + """extern "C" void probe(int which, Count key, int n, unsigned int* words, Scalar* values) {
    for (int at = 0; at < n; at += LANES) {
        Word w[4]; Real x, a, b;
        for (int l = 0; l < LANES; ++l) {
            x[l] = values[at + l];
            for (int i = 0; i < 4; ++i) w[i][l] = words[i * n + at + l];
        }
        BODY
        for (int l = 0; l < LANES; ++l) {
            values[at + l] = a[l]; values[n + at + l] = b[l];
            for (int i = 0; i < 4; ++i) words[i * n + at + l] = w[i][l];
        }
    }}}"""
).replace("BODY", BODY)
CUDA = (
    HEAD('#include "numbers/cuda_types.h"\n')
    + """FPT_INLINE void work(int which, Count key, int n, unsigned int* words, Scalar* values) {
        const int at = blockIdx.x * blockDim.x + threadIdx.x;
        Word w[4]; Real x = values[at], a = 0, b = 0;
        for (int i = 0; i < 4; ++i) w[i] = words[i * n + at];
        BODY
        values[at] = a; values[n + at] = b;
        for (int i = 0; i < 4; ++i) words[i * n + at] = w[i];
    }}
    extern "C" __global__ void probe(int which, fpt::Count key, int n, unsigned int* w, Scalar* v) {
        fpt::work(which, key, n, w, v);
    }"""
).replace("BODY", BODY)
both_precisions = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def probe(backend, dtype, name, words=((0,),) * 4, x=(0,), key=0):
    """The words, a and b. Inputs are repeated to fill whole blocks."""
    n = -(-max(len(words[0]), len(x)) // 128) * 128
    words = np.array([np.resize(np.array(row, np.uint32), n) for row in words])
    values, which = np.array([np.resize(x, n)] * 2, dtype), list(PROBES).index(name)
    text = functools.partial(source.inline, generated={"prelude.h": source.prelude(dtype, 1)})
    if backend == "cpu":
        compiler.load(text(CPU)).probe(which, ctypes.c_uint64(key), n, words.ctypes, values.ctypes)
        return words, *values
    cupy = importlib.import_module("cupy")
    words, values = cupy.asarray(words), cupy.asarray(values)
    arguments = (np.int32(which), np.uint64(key), np.int32(n), words, values)
    cupy.RawKernel(text(CUDA), "probe", cuda.OPTIONS)((n // 128,), (128,), arguments)
    return words.get(), *values.get()


@pytest.mark.parametrize(("counter", "key", "expected"), PHILOX)
def test_philox(counter, key, expected, backend):
    block = np.array(counter, np.uint32)[:, None]
    words = (
        philox(block, key)
        if backend == "numpy"
        else probe(backend, np.float32, "philox", block, key=key)[0]
    )
    assert (expected == words.T).all()


def test_xoshiro(backend):
    state = np.arange(1, 5, dtype=np.uint32)[:, None]
    if backend == "numpy":
        streams = Streams([*state, np.zeros(1)])
        words = np.array([streams.words() for _ in XOSHIRO])
    else:
        words = probe(backend, np.float32, "xoshiro", state)[0]
    assert (words.T == XOSHIRO).all()


@both_precisions
def test_variates_are_within_their_bounds_out_to_the_tails(compiled_backend, dtype):
    random = np.random.default_rng(1).integers(2**32, size=(2, 2**17))
    # The words that give the largest and the smallest variates, and every scale between.
    edges = np.unique(np.r_[0:64, np.geomspace(1, 2**31, 4000).astype(np.int64)])
    uniforms = np.r_[edges, 2**32 - 1 - edges, random[0]][: 2**17]
    _, normal, exponential = probe(compiled_backend, dtype, "normal", [uniforms, *[random[1]] * 3])
    exact = -np.log(((uniforms >> 1) + 0.5) / 2**31)
    expected = np.sqrt(2 * exact) * np.cos(np.pi * random[1] / 2**31)
    single = dtype == np.float32
    assert (exponential >= 0).all() and np.abs(normal).max() > 6
    assert (np.abs(exponential - exact) <= (5e-7 if single else 1e-15) * (1 + exact)).all()
    # Near zero the square root magnifies the logarithm's error, where it shifts no probability.
    bound = (2e-6 if single else 4e-15) * (1 + np.sqrt(2 * exact) + 1 / np.sqrt(2 * exact))
    assert (np.abs(normal - expected) <= bound).all()


@both_precisions
@pytest.mark.parametrize(
    ("name", "x"),
    [
        *((name, np.linspace(-80, 80, 20_480)) for name in ("exp", "sinh", "cosh", "floor")),
        *(
            (name, np.outer([-1, 1], np.geomspace(1e-30, 80, 10_240)).ravel())
            for name in ("expm1", "tanh")
        ),
        ("log", np.r_[np.geomspace(1e-37, 1e37, 10_240), np.linspace(0.5, 2, 10_240)]),
        ("tan", np.linspace(-1.2, 1.2, 20_480)),
        *((name, np.linspace(-1000, 1000, 20_480)) for name in ("sin", "cos")),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_functions_are_within_five_epsilon(name, x, dtype, compiled_backend):
    x = x.astype(dtype)
    expected = getattr(np, name)(x.astype(np.longdouble))
    scale = 1 if name in ("sin", "cos") else np.abs(expected)
    errors = np.abs(probe(compiled_backend, dtype, name, x=x)[1] - expected)
    assert (errors <= 5 * np.finfo(dtype).eps * scale).all()


@both_precisions
def test_functions_at_their_edges(dtype, compiled_backend):
    def values(name, x, output=1):
        return probe(compiled_backend, dtype, name, x=x)[output][: len(x)]

    equal = np.testing.assert_array_equal
    equal(values("exp", [-np.inf, -1e4, 0, 1e4, np.nan]), [0, 0, 1, np.inf, np.nan])
    equal(values("log", [-1, 0, 1, np.inf, np.nan]), [np.nan, -np.inf, 0, np.inf, np.nan])
    equal(values("floor", [-0.5, 1e30, -3, 2.5]), np.array([-1, 1e30, -3, 2], dtype))
    np.testing.assert_allclose(values("pow", [-2, 0, 3], 2), [-8, 0, 27], rtol=1e-6)
    np.testing.assert_allclose(
        values("pow", [0, 0.1, 30]), np.array([0, 0.1, 30]) ** 1.7, rtol=2e-6
    )


@both_precisions
def test_numpy_normals_are_normal(dtype):
    z = Streams.of_walkers(1, np.arange(10**6, dtype=np.uint64), dtype).normals(4).astype(float)
    assert stats.kstest(z.ravel(), "norm").pvalue > 6e-5  # four sigma
    assert np.abs(np.corrcoef(z) - np.eye(4)).max() < 4e-3
    expected = 2 * z.size * stats.norm.sf(4)
    assert abs((np.abs(z) > 4).sum() - expected) < 4 * expected**0.5


@both_precisions
def test_rates_hold_at_zero_and_in_the_thousands(dtype):
    z = np.array([-5000, -30, -1e-9, 0, 1e-9, 1, 30, 5000], dtype)
    np.testing.assert_allclose(
        bernoulli(z), 1 / special.exprel(z.astype(float)), rtol=3e-7, atol=1e-32
    )


@pytest.mark.parametrize(("dtype", "bound"), [(np.float32, 1e-6), (np.float64, 1e-12)])
@pytest.mark.parametrize("dimension", [1, 2, 3, 30])
def test_bessel_ratio(dimension, dtype, bound):
    x = np.geomspace(1e-6, 1e6, 2000).astype(dtype)
    above, below = (special.ive(dimension / 2 - k, x.astype(float)) for k in (0, 1))
    np.testing.assert_allclose(bessel_ratio(x, dimension), above / below / x, rtol=bound)
