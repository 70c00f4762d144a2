"""Random numbers for kernels.

Each event has its own stream, which depends on the seed and the event's number alone. So neither
chunks nor threads change an event.
"""

import numpy as np

from trackreco.numerics.arrays import uint64
from trackreco.numerics.jit import routine
from trackreco.numerics.records import Record, UInt64

WARM_UP_DRAWS = 16  # So many numbers are discarded after seeding, to mix the state.
THIRD_SEED_WORD = 0x1E3779B97F4A7C15  # A fixed pattern of bits for the word that no seed fills.
MAX_POISSON_PIECE = 30.0  # A larger Poisson mean is drawn as a sum of pieces of this size.


class RandomStream(Record):
    """The state of an SFC64 generator. NumPy's own cannot be reseeded from inside a kernel."""

    a: UInt64  # The first of the three words that are mixed.
    b: UInt64  # The second.
    c: UInt64  # The third.
    count: UInt64  # A counter of the draws, which rules out short cycles.


@routine
def next_bits(rng: RandomStream) -> int:
    """Advances the generator, and returns 64 random bits. The shifts are those of SFC64."""
    bits = rng.a + rng.b + rng.count
    rng.count += uint64(1)
    rng.a = rng.b ^ (rng.b >> uint64(11))
    rng.b = rng.c + (rng.c << uint64(3))
    rng.c = ((rng.c << uint64(24)) | (rng.c >> uint64(40))) + bits  # A rotation by 24 bits.
    return bits


@routine
def reseed(rng: RandomStream, seed: int, event: int) -> None:
    """Starts the stream of this seed and this event number."""
    rng.a, rng.b, rng.c, rng.count = seed, event, THIRD_SEED_WORD, 1
    for _ in range(WARM_UP_DRAWS):
        next_bits(rng)


@routine
def uniform(rng: RandomStream) -> float:
    """Draws (k + ½)/2⁵², where k is the upper 52 of 64 random bits. It is never 0 or 1."""
    return float((np.int64(next_bits(rng) >> uint64(12)) + 0.5) * 2.0**-52)


@routine
def random_index(rng: RandomStream, count: int) -> int:
    """Draws one of the integers from 0 to count − 1."""
    return int(uniform(rng) * count)


@routine
def log_uniform(rng: RandomStream, low: float, high: float) -> float:
    """Draws a number between `low` and `high` whose logarithm is uniform."""
    return float(low * (high / low) ** uniform(rng))


@routine
def exponential(rng: RandomStream) -> float:
    """Draws from the exponential distribution of mean 1."""
    return float(-np.log(uniform(rng)))


@routine
def normal_pair(rng: RandomStream) -> tuple[float, float]:
    """Draws two independent standard Gaussian numbers, by Marsaglia's polar method."""
    while True:
        x, y = 2 * uniform(rng) - 1, 2 * uniform(rng) - 1
        radius2 = x * x + y * y
        if radius2 < 1:
            scale = np.sqrt(-2 * np.log(radius2) / radius2)
            return x * scale, y * scale


@routine
def random_azimuth(rng: RandomStream) -> tuple[float, float]:
    """Draws a uniform angle, and returns its cosine and its sine."""
    angle = 2 * np.pi * uniform(rng)
    return np.cos(angle), np.sin(angle)


@routine
def poisson(rng: RandomStream, mean: float) -> int:
    """Draws a Poisson number by Knuth's method, in pieces so that it never underflows.

    It is the number of uniform numbers that can be multiplied before the product falls to e^−mean.
    """
    count = 0
    while mean > 0:
        threshold, product = np.exp(-min(mean, MAX_POISSON_PIECE)), uniform(rng)
        while product > threshold:
            count, product = count + 1, product * uniform(rng)
        mean -= MAX_POISSON_PIECE
    return count


@routine
def gamma(rng: RandomStream, shape: float) -> float:
    """Draws from the gamma distribution of this shape and of scale 1.

    Marsaglia and Tsang's rejection method, in their symbols d and v, needs a shape of at least 1.
    So it draws for shape + 1, and multiplies by a uniform number to the power 1/shape. Then
    d = (shape + 1) − 1/3. The logarithm of a uniform number is drawn as −`exponential`.
    """
    d = shape + 2 / 3
    while True:
        x = normal_pair(rng)[0]
        v = (1 + x / np.sqrt(9 * d)) ** 3
        if v > 0 and -exponential(rng) < x * x / 2 + d - d * v + d * np.log(v):
            return float(d * v * np.exp(-exponential(rng) / shape))
