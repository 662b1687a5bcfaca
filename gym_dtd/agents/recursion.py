"""The one recursion behind every least-squares critic.

With features F (ℓ, d), the closed-loop Jacobian A (ℓ, ℓ) and the cost gradient g (ℓ,)::

    ζ ← γ λ A_prev ζ + F
    M += ζᵀ (F − γ Aᵀ F_next)        or, in the Gram form,  M += FᵀF
    b += ζᵀ g

∇-LSTD has ``F = ∇ψ``. Classical LSTD has ℓ = 1, ``F = ψᵀ``, ``A = 1`` and ``g = c``.

Beside ζ runs z, the trace of a feature that is always 1. Centring ψ needs it, since the trace of
``ψ − ψ̄`` is ``ζ − z ψ̄``. It also shows, whatever the features' scale, when the trace explodes.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from gym_dtd._checks import Array
from gym_dtd._jit import Compiled, formula, kernel, stack_zeros
from gym_dtd.agents.batch import Index
from gym_dtd.agents.steps import Mask

MAX_TRACE_GROWTH = 1e12

# Rows of Sums.vectors: Σψ, Σψ' unless terminated, ΣF², b, Σζ, and the row of M that z gives.
PSI, PSI_NEXT, SQUARES, ZETA_G, ZETA, Z_RESIDUAL = range(VECTORS := 6)
# Entries of Sums.scalars: Σ1, Σc, terminations, steps with A ≥ 1 (for ℓ = 1), Σzᵀg and Σz.
COUNT, COST, TERMINATIONS, PERSISTENT, Z_G, Z = range(SCALARS := 6)


class Sums(NamedTuple):
    """All that a critic knows of its data. The accumulator adds a leading axis of blocks."""

    matrix: Array  # M, (d, d)
    vectors: Array  # (VECTORS, d)
    scalars: Array  # (SCALARS,)


class Terms(NamedTuple):
    """The recursion's inputs, for a batch of N transitions between P points."""

    psi: Array  # (P, d)
    features: Array  # F, (P, ℓ, d)
    jacobian: Array  # A, (N, ℓ, ℓ)
    gradient: Array  # g, (N, ℓ)
    ends: Mask  # (N,): the trace does not survive this row


@formula
def _advance(
    t: int, rows: Any, rule: Any, size: int, d: int, carry: Array, out: Any, sums: Any
) -> bool:
    """Process row ``t``: ``M`` is due ``leftᵀ residual``. Return whether the trace exploded.

    ``carry`` (ℓ, d + 1) holds ``γ λ A (ζ, z)`` from one row to the next.
    """
    psi, features, jacobian, gradient, ends, successor, fresh, terminated, cost, weights = rows
    gamma, lam, gram = rule
    (trace, left, residual), (vectors, scalars) = out, sums
    after, weight = successor[t], weights[t] if weights.size else 1.0
    alive = 0.0 if terminated[t] else 1.0

    exploded = False
    for i in range(size):
        exploded |= not abs(carry[i, d]) < MAX_TRACE_GROWTH
    if exploded or fresh[t]:
        for i in range(size):
            for j in range(d + 1):
                carry[i, j] = 0.0

    for i in range(size):
        z, g = carry[i, d] + 1.0, gradient[t, i]
        trace[i, d] = z
        scalars[Z_G] += weight * z * g
        scalars[Z] += weight * z
        for j in range(d):
            own = features[t, i, j]
            trace[i, j] = zeta = carry[i, j] + own
            left[i, j] = weight * (own if gram else zeta)
            residual[i, j] = own
            vectors[SQUARES, j] += weight * own * own
            vectors[ZETA_G, j] += weight * zeta * g
            vectors[ZETA, j] += weight * zeta
        if not gram:
            for k in range(size):
                factor = gamma * alive * jacobian[t, k, i]
                for j in range(d):
                    residual[i, j] -= factor * features[after, k, j]
        for j in range(d):
            vectors[Z_RESIDUAL, j] += weight * (1.0 if gram else z) * residual[i, j]

    decay = 0.0 if ends[t] else gamma * lam
    for i in range(size):
        factor = decay * jacobian[t, i, 0]
        for j in range(d + 1):
            carry[i, j] = factor * trace[0, j]
        for k in range(1, size):
            factor = decay * jacobian[t, i, k]
            for j in range(d + 1):
                carry[i, j] += factor * trace[k, j]

    for j in range(d):
        vectors[PSI, j] += weight * psi[t, j]
        vectors[PSI_NEXT, j] += weight * alive * psi[after, j]
    scalars[COUNT] += weight
    scalars[COST] += weight * cost[t]
    scalars[TERMINATIONS] += weight * (1.0 - alive)
    scalars[PERSISTENT] += weight if size == 1 and jacobian[t, 0, 0] >= 1.0 else 0.0
    return exploded


def accumulate(rows: Any, rule: Any, pieces: Index, carries: Array, blocks: Sums) -> int:
    """Add ``rows`` to ``blocks``, and return how often a trace exploded and was restarted.

    Each of ``pieces`` is (first row, end row, stream, block).
    """
    size, d = carries.shape[1], carries.shape[2] - 1
    if size == 1 and d <= 8:
        return int(_small_kernel(d)(rows, rule, pieces, carries, *blocks))
    left, residual = np.empty((2, pieces[-1, 1], size, d))
    trace = np.empty((size, d + 1))
    explosions = _large_kernel(rows, rule, pieces, carries, trace, left, residual, *blocks[1:])
    for start, stop, _, block in pieces.tolist():
        product = left[start:stop].reshape(-1, d).T @ residual[start:stop].reshape(-1, d)
        blocks.matrix[block] += product
    return int(explosions)


@functools.partial(kernel, nogil=True, fastmath={"contract"})
def _large_kernel(
    rows: Any,
    rule: Any,
    pieces: Index,
    carries: Array,
    trace: Array,
    left: Array,
    residual: Array,
    vectors: Array,
    scalars: Array,
) -> int:
    """Run the recursion, and leave the products for M to BLAS."""
    _, size, d = left.shape
    explosions = 0
    for p in range(len(pieces)):
        carry, sums = carries[pieces[p, 2]], (vectors[pieces[p, 3]], scalars[pieces[p, 3]])
        for t in range(pieces[p, 0], pieces[p, 1]):
            explosions += _advance(
                t, rows, rule, size, d, carry, (trace, left[t], residual[t]), sums
            )
    return explosions


@functools.cache
def _small_kernel(d: int) -> Compiled:
    """Return the recursion for ℓ = 1 and this d, unrolled, with its sums in registers."""
    wide = d + 1

    def accumulate_small(
        rows: Any,
        rule: Any,
        pieces: Index,
        carries: Array,
        all_matrices: Array,
        all_vectors: Array,
        all_scalars: Array,
    ) -> int:
        explosions = 0
        for p in range(len(pieces)):
            stream, block = pieces[p, 2], pieces[p, 3]
            carry, trace = stack_zeros(1, wide), stack_zeros(1, wide)
            left, residual, matrix = stack_zeros(1, d), stack_zeros(1, d), stack_zeros(d, d)
            vectors, scalars = stack_zeros(VECTORS, d), stack_zeros(1, SCALARS)[0]
            for j in range(wide):
                carry[0, j] = carries[stream, 0, j]
            for t in range(np.uintp(pieces[p, 0]), np.uintp(pieces[p, 1])):
                out = (trace, left, residual)
                explosions += _advance(t, rows, rule, 1, d, carry, out, (vectors, scalars))
                for i in range(d):
                    for j in range(d):
                        matrix[i, j] += left[0, i] * residual[0, j]
            for j in range(wide):
                carries[stream, 0, j] = carry[0, j]
            for j in range(d):
                for i in range(d):
                    all_matrices[block, i, j] += matrix[i, j]
                for i in range(VECTORS):
                    all_vectors[block, i, j] += vectors[i, j]
            for i in range(SCALARS):
                all_scalars[block, i] += scalars[i]
        return explosions

    return kernel(accumulate_small, nogil=True, fastmath={"contract"})
