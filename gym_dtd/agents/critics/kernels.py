"""The recursion compiled: `gym_dtd.agents.critics.recursion.equations` as index loops.

They also keep the other rows of ``Sums``, and restart a trace that explodes.
"""

import functools
from typing import Any

import numpy as np

import gym_dtd.agents.critics.recursion as at
from gym_dtd._checks import Array, Index
from gym_dtd._jit import Compiled, formula, kernel, stack_zeros, unlikely
from gym_dtd.agents.critics.recursion import MAX_TRACE_GROWTH, SCALARS, VECTORS, Rule, Sums

MOST_UNROLLED = 8
FUSE_MULTIPLY_ADD = {"contract", "nsz"}


@functools.cache
def step_formula(fixed: int) -> Compiled:
    """Return one step of the recursion. If ``fixed`` is not 0, it is for ℓ = 1 and d = fixed."""

    @functools.partial(formula, fastmath=FUSE_MULTIPLY_ADD)
    def step(features: Any, facts: Any, rule: Any, carry: Array, out: Any, sums: Any) -> bool:
        """Fill ``left`` and ``residual``, whose product M is due, and add to all other sums.

        ``carry`` (ℓ, d + 1) holds ``γ λ A (ζ, z)`` between steps. Return whether it exploded.
        """
        psi, psi_next, own, following, jacobian, gradient = features
        cost, weight, fresh, terminated, ends = facts
        gamma, lam, gram, classical = rule
        (trace, left, residual), (vectors, scalars) = out, sums
        size, d = (1, fixed) if fixed else own.shape
        alive = 0.0 if terminated else 1.0

        exploded = False
        for i in range(size):
            exploded |= abs(carry[i, d]) > MAX_TRACE_GROWTH
        if unlikely(exploded | fresh):
            for i in range(size):
                for j in range(d + 1):
                    carry[i, j] = 0.0

        for i in range(size):
            z, g = carry[i, d] + 1.0, gradient[i]
            trace[i, d] = z
            for j in range(d):
                trace[i, j] = carry[i, j] + own[i, j]
            for j in range(d):
                left[i, j] = weight * (own[i, j] if gram else trace[i, j])
            for j in range(d):
                residual[i, j] = own[i, j]
                vectors[at.SQUARES, j] += weight * own[i, j] * own[i, j]
            for j in range(d):
                vectors[at.ZETA_G, j] += weight * g * trace[i, j]
            for k in range(size):
                factor = 0.0 if gram else gamma * alive * jacobian[k, i]
                for j in range(d):
                    residual[i, j] -= factor * following[k, j]
            if classical:
                scalars[at.Z_G] += weight * z * g
                scalars[at.Z] += weight * z
                for j in range(d):
                    vectors[at.ZETA, j] += weight * trace[i, j]
                    vectors[at.Z_RESIDUAL, j] += weight * (1.0 if gram else z) * residual[i, j]

        decay = 0.0 if ends else gamma * lam
        for i in range(size):
            factor = decay * jacobian[i, 0]
            for j in range(d + 1):
                carry[i, j] = factor * trace[0, j]
            for k in range(1, size):
                factor = decay * jacobian[i, k]
                for j in range(d + 1):
                    carry[i, j] += factor * trace[k, j]

        for j in range(d):
            vectors[at.PSI, j] += weight * psi[j]
            vectors[at.PSI_NEXT, j] += weight * alive * psi_next[j]
        scalars[at.COUNT] += weight
        scalars[at.COST] += weight * cost
        if terminated:
            scalars[at.TERMINATIONS] += weight
        if size == 1 and not classical:
            scalars[at.PERSISTENT] += weight * (jacobian[0, 0] >= 1.0)
        return exploded

    return step


@functools.cache
def _row_formula(fixed: int, weighted: bool) -> Compiled:
    """Return the step that takes its terms from row t of the arrays of ``accumulate``."""
    step = step_formula(fixed)

    @formula
    def take(rows: Any, t: int, rule: Any, carry: Array, out: Any, sums: Any) -> bool:
        psi, features, jacobian, gradient, successor, fresh, ends, terminated, cost, weights = rows
        after = np.uintp(successor[t])
        terms = psi[t], psi[after], features[t], features[after], jacobian[t], gradient[t]
        facts = cost[t], weights[t] if weighted else 1.0, fresh[t], terminated[t], ends[t]
        return step(terms, facts, rule, carry, out, sums)

    return take


def accumulate(rows: Any, rule: Rule, pieces: Index, carries: Array, blocks: Sums) -> int:
    """Add ``rows`` to ``blocks``, and return how often a trace exploded and was restarted.

    ``rows`` are the ``Terms`` and then the steps' weights, which are empty if all are 1.
    Each of ``pieces`` is (first row, end row, stream, block).
    """
    size, d, weighted = carries.shape[1], carries.shape[2] - 1, bool(rows[-1].size)
    if size == 1 and d <= MOST_UNROLLED:
        run = _unrolled_kernel(_row_formula(d, weighted), d, rule.gram, rule.classical)
        return int(run(rows, rule[:2], pieces, carries, blocks[:]))
    left, residual = np.empty((2, pieces[-1, 1], size, d))
    out, run = (np.empty((size, d + 1)), left, residual), _kernel(_row_formula(0, weighted))
    explosions = run(rows, rule[:4], pieces, carries, out, blocks[1:])
    for start, stop, _, block in pieces.tolist():
        product = left[start:stop].reshape(-1, d).T @ residual[start:stop].reshape(-1, d)
        blocks.matrix[block] += product
    return int(explosions)


@functools.cache
def _kernel(take: Compiled) -> Compiled:
    """Return the recursion for any sizes. It leaves the products for M to BLAS."""

    def recurse(rows: Any, rule: Any, pieces: Index, carries: Array, out: Any, blocks: Any) -> int:
        explosions, (trace, left, residual), (vectors, scalars) = 0, out, blocks
        for p in range(len(pieces)):
            carry, sums = carries[pieces[p, 2]], (vectors[pieces[p, 3]], scalars[pieces[p, 3]])
            for t in range(pieces[p, 0], pieces[p, 1]):
                explosions += take(rows, t, rule, carry, (trace, left[t], residual[t]), sums)
        return explosions

    return kernel(recurse, nogil=True, fastmath=FUSE_MULTIPLY_ADD)


@functools.cache
def _unrolled_kernel(take: Compiled, d: int, gram: bool, classical: bool) -> Compiled:
    """Return the recursion for ℓ = 1 and this d, with its sums in registers."""
    wide = d + 1

    def recurse_unrolled(rows: Any, decays: Any, pieces: Index, carries: Array, blocks: Any) -> int:
        explosions, rule = 0, (decays[0], decays[1], gram, classical)
        all_matrices, all_vectors, all_scalars = blocks
        for p in range(len(pieces)):
            stream, block = pieces[p, 2], pieces[p, 3]
            carry, trace = stack_zeros(1, wide), stack_zeros(1, wide)
            left, residual, matrix = stack_zeros(1, d), stack_zeros(1, d), stack_zeros(d, d)
            vectors, scalars = stack_zeros(VECTORS, d), stack_zeros(SCALARS)
            for j in range(wide):
                carry[0, j] = carries[stream, 0, j]
            # An unsigned index spares the test for a negative one.
            for t in range(np.uintp(pieces[p, 0]), np.uintp(pieces[p, 1])):
                out = (trace, left, residual)
                explosions += take(rows, t, rule, carry, out, (vectors, scalars))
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

    return kernel(recurse_unrolled, nogil=True, fastmath=FUSE_MULTIPLY_ADD)
