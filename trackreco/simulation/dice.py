"""Random numbers. Each event has its own stream, so neither chunks nor threads change it."""

import numpy as np

from trackreco.jit import Record, routine

# The state of the SFC64 generator. NumPy's own cannot be reseeded from inside a kernel.
DICE = np.dtype([("a", "u8"), ("b", "u8"), ("c", "u8"), ("count", "u8")])
WARM_UP = 16
LARGEST_PRODUCT = 30.0


@routine
def next_bits(dice: Record) -> np.uint64:
    bits: np.uint64 = dice.a + dice.b + dice.count
    dice.count += np.uint64(1)
    dice.a = dice.b ^ (dice.b >> np.uint64(11))
    dice.b = dice.c + (dice.c << np.uint64(3))
    dice.c = ((dice.c << np.uint64(24)) | (dice.c >> np.uint64(40))) + bits
    return bits


@routine
def reseed(dice: Record, seed: int, event: int) -> None:
    dice.a, dice.b, dice.c, dice.count = seed, event, 0x1E3779B97F4A7C15, 1
    for _ in range(WARM_UP):
        next_bits(dice)


@routine
def uniform(dice: Record) -> float:
    """Between 0 and 1, and never either."""
    return float((np.int64(next_bits(dice) >> np.uint64(12)) + 0.5) * 2.0**-52)


@routine
def choice(dice: Record, count: int) -> int:
    return int(uniform(dice) * count)


@routine
def log_uniform(dice: Record, low: float, high: float) -> float:
    return float(low * (high / low) ** uniform(dice))


@routine
def exponential(dice: Record) -> float:
    return float(-np.log(uniform(dice)))


@routine
def normals(dice: Record) -> tuple[float, float]:
    """Two at once, by Marsaglia's polar method."""
    while True:
        x, y = 2 * uniform(dice) - 1, 2 * uniform(dice) - 1
        radius2 = x * x + y * y
        if radius2 < 1:
            scale = np.sqrt(-2 * np.log(radius2) / radius2)
            return x * scale, y * scale


@routine
def on_circle(dice: Record) -> tuple[float, float]:
    angle = 2 * np.pi * uniform(dice)
    return np.cos(angle), np.sin(angle)


@routine
def poisson(dice: Record, mean: float) -> int:
    """Knuth's product of uniforms, in pieces so that it never underflows."""
    count = 0
    while mean > 0:
        floor, product = np.exp(-min(mean, LARGEST_PRODUCT)), uniform(dice)
        while product > floor:
            count, product = count + 1, product * uniform(dice)
        mean -= LARGEST_PRODUCT
    return count


@routine
def gamma(dice: Record, shape: float) -> float:
    """Marsaglia and Tsang's method for shape + 1, scaled down so that any shape works."""
    d = shape + 2 / 3
    while True:
        x = normals(dice)[0]
        v = (1 + x / np.sqrt(9 * d)) ** 3
        if v > 0 and -exponential(dice) < x * x / 2 + d - d * v + d * np.log(v):
            return float(d * v * np.exp(-exponential(dice) / shape))
