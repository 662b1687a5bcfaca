"""The random inputs of the built-in problems: arrivals, demand and Gaussian noise."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gym_dtd import _checks
from gym_dtd._checks import Array
from gym_dtd._jit import kernel

Position = int | NDArray[np.int64]

_NEGLIGIBLE_TAIL = 1e-13
_MAX_ATOMS = 200_000


class Noise:
    """A source of noise vectors of length ``size``."""

    size = 1
    mean: float
    # The number of values in a recording. Independent draws have no end.
    length: int | None = None

    def draw(self, rng: np.random.Generator, count: int, position: Position = 0) -> Array:
        """Return (count, size) values. One long draw equals many short ones.

        Only a recording uses ``position``: where a run starts, or one place for each value.
        """
        raise NotImplementedError

    def quadrature(self) -> tuple[Array, Array]:
        """Return nodes (k, size) and weights (k,) with ``E f(N) ≈ Σ weights · f(nodes)``."""
        raise NotImplementedError


class Gaussian(Noise):
    """Independent standard normal coordinates."""

    mean = 0.0

    def __init__(self, size: int) -> None:
        self.size = size

    def draw(self, rng: np.random.Generator, count: int, position: Position = 0) -> Array:
        return _draw(rng, (count, self.size), normal=True)

    def quadrature(self) -> tuple[Array, Array]:
        if self.size > 6:  # A product rule would be too large. This one is exact for cubics.
            axes = math.sqrt(self.size) * np.eye(self.size)
            return np.vstack([axes, -axes]), np.full(2 * self.size, 0.5 / self.size)
        order = min(40, max(3, int(130 ** (1 / self.size))))
        nodes, weights = np.polynomial.hermite_e.hermegauss(order)
        grid = np.indices([order] * self.size).reshape(self.size, -1).T
        return nodes[grid], (weights / weights.sum())[grid].prod(axis=1)


def _draw(rng: np.random.Generator, shape: tuple[int, int], normal: bool) -> Array:
    """Return NumPy's own normal or exponential stream. Numba makes long draws of it faster."""
    if shape[0] < 2**15:
        return rng.standard_normal(shape) if normal else rng.standard_exponential(shape)
    values = np.empty(shape)
    _fill(rng, values.ravel(), normal)
    return values


@functools.partial(kernel, _nrt=True, nogil=True)
def _fill(rng: np.random.Generator, values: Array, normal: bool) -> None:
    for i in range(values.size):
        values[i] = rng.standard_normal() if normal else rng.standard_exponential()


class Distribution(Noise):
    """Independent draws of ``unit`` times a frozen SciPy distribution."""

    unit = 1.0

    def __init__(self, law: Any, name: str) -> None:
        self.law, self.mean = law, float(law.mean())
        lowest = float(law.support()[0])
        if not lowest >= 0 or not math.isfinite(self.mean):
            raise ValueError(
                f"{name} must be non-negative with a finite mean, but this distribution starts at "
                f"{lowest:g} and has mean {self.mean:g}. Use one such as scipy.stats.gamma(2)."
            )

    def draw(self, rng: np.random.Generator, count: int, position: Position = 0) -> Array:
        return np.asarray(self.law.rvs(size=(count, 1), random_state=rng), dtype=np.float64)

    @property
    def is_discrete(self) -> bool:
        return hasattr(self.law, "pmf")

    def quadrature(self) -> tuple[Array, Array]:
        return self._rule

    @functools.cached_property
    def _rule(self) -> tuple[Array, Array]:
        nodes, weights = self._atoms() if self.is_discrete else self._tanh_sinh()
        keep = np.isfinite(nodes) & (weights > 0)
        return self.unit * nodes[keep, None], weights[keep] / weights[keep].sum()

    def _atoms(self) -> tuple[Array, Array]:
        family = getattr(self.law, "dist", self.law)
        if hasattr(family, "xk"):  # Given by its values, which need not be whole numbers.
            return family.xk + float(self.law.support()[0] - family.xk[0]), family.pk
        low = float(self.law.ppf(_NEGLIGIBLE_TAIL))
        # Asking SciPy for a far quantile of a heavy tail can exhaust memory.
        if self.law.sf(low + _MAX_ATOMS) > 1e-9:
            raise ValueError(
                f"This distribution spreads over more than {_MAX_ATOMS:,} values, too many to sum. "
                "Use a continuous distribution."
            )
        nodes = low + np.arange(_MAX_ATOMS, dtype=np.float64)
        weights = self.law.pmf(nodes)
        keep = weights[::-1].cumsum()[::-1] > _NEGLIGIBLE_TAIL
        return nodes[keep], weights[keep]

    def _tanh_sinh(self) -> tuple[Array, Array]:
        """Integrate over quantiles. The rule copes with a long tail, and with √x at zero."""
        t = np.arange(1, 25) / 8
        tail = 1 / (1 + np.exp(np.pi * np.sinh(t)))
        weights = np.cosh(t) * tail * (1 - tail)
        nodes = np.r_[self.law.ppf(tail), self.law.ppf(0.5), self.law.isf(tail)]
        return nodes, np.r_[weights, 0.25, weights]


class _Named(Distribution):
    """A distribution that NumPy draws directly. SciPy, slow to import, comes only on demand."""

    family: tuple[Any, ...]

    def __init__(self) -> None:
        pass

    @functools.cached_property
    def law(self) -> Any:
        import scipy.stats

        return getattr(scipy.stats, self.family[0])(*self.family[1:])


class Exponential(_Named):
    """Exponential arrivals of mean 1."""

    mean, family = 1.0, ("expon",)

    def draw(self, rng: np.random.Generator, count: int, position: Position = 0) -> Array:
        return _draw(rng, (count, 1), normal=False)


class Geometric(_Named):
    """The paper's lattice arrivals of mean 1: ``P(N = kΔ) = p (1 − p)^k``, p = 0.04, Δ = 1/24."""

    mean, unit, family = 1.0, 1 / 24, ("nbinom", 1, 0.04)

    def draw(self, rng: np.random.Generator, count: int, position: Position = 0) -> Array:
        return (rng.geometric(self.family[-1], (count, 1)) - 1) * self.unit


class Poisson(_Named):
    """Poisson demand of mean 5."""

    mean, family = 5.0, ("poisson", 5.0)

    def draw(self, rng: np.random.Generator, count: int, position: Position = 0) -> Array:
        return rng.poisson(self.mean, (count, 1)).astype(np.float64)


class Replay(Noise):
    """Recorded values, in order. After the last comes the first again."""

    def __init__(self, values: Any, name: str) -> None:
        array = _checks.finite(name, values)
        if array.shape[1:] not in ((), (1,)) or not array.ndim or not array.size:
            raise ValueError(
                f"{name} to replay must have one value for each step, got shape {array.shape}. "
                "For random values, pass a frozen SciPy distribution."
            )
        if (array < 0).any():
            entry = _checks.first_entry(name, array, array < 0)
            raise ValueError(f"{entry}; {name} must not be negative.")
        self.values = array.flatten()
        self.mean, self.length = float(array.mean()), array.size

    def draw(self, rng: np.random.Generator, count: int, position: Position = 0) -> Array:
        places = position + np.arange(count) if np.ndim(position) == 0 else position
        return self.values[places % self.values.size][:, None]

    def quadrature(self) -> tuple[Array, Array]:
        raise ValueError(
            "This needs the distribution of the next step, and a replayed array has none: its "
            "values may be correlated. Pass a frozen SciPy distribution instead."
        )


def as_noise(name: str, given: Any, named: dict[str, type[Noise]]) -> Noise:
    """Interpret an ``arrivals`` or ``demand`` keyword."""
    if isinstance(given, str) and given in named:
        return named[given]()
    unfrozen = getattr(given, "numargs", 0) > 0
    if isinstance(given, str) or unfrozen:
        raise ValueError(
            f"{name} must be {', '.join(map(repr, named))}, a frozen SciPy distribution such as "
            f"scipy.stats.gamma(2), or an array to replay, got {given!r}."
        )
    return Distribution(given, name) if hasattr(given, "rvs") else Replay(given, name)
