"""The one recursion behind every least-squares critic. Its solution is ``θ = M⁻¹ b``.

∇-LSTD has the features ``F = ∇ψ``, the closed-loop Jacobian A and the cost gradient g. Classical
LSTD has ℓ = 1, ``F = ψᵀ``, ``A = 1`` and ``g = c``.
"""

import warnings
from typing import NamedTuple

import numpy as np

from gym_dtd._checks import Array, Index, Mask
from gym_dtd.agents.steps.batch import Batch

MAX_TRACE_GROWTH = 1e12


class Terms(NamedTuple):
    """The recursion's inputs, for N steps. Step t leads from point t to point ``successor[t]``."""

    psi: Array  # (P, d)
    features: Array  # F, (P, ℓ, d)
    jacobian: Array  # A, (N, ℓ, ℓ)
    gradient: Array  # g, (N, ℓ)
    successor: Index  # (N,)
    fresh: Mask  # (N,): the trace starts anew at this step
    ends: Mask  # (N,): the trace does not survive this step
    terminated: Mask  # (N,): nothing follows this step
    cost: Array  # (N,)

    @classmethod
    def of(cls, batch: Batch, psi: Array, F: Array, A: Array, g: Array) -> "Terms":
        """Return the terms for a batch, whose traces last as long as its episodes."""
        cost, terminated = batch.rows.cost, batch.rows.terminated
        return cls(psi, F, A, g, batch.successor, batch.fresh, terminated, terminated, cost)


class Rule(NamedTuple):
    """The recursion's settings. Only classical critics need the sums that centring takes."""

    gamma: float
    lam: float
    gram: bool
    classical: bool
    forgetting: float = 1.0

    def report(self, explosions: int) -> None:
        """Warn if a kernel has had to restart a trace."""
        if explosions:
            warnings.warn(
                f"The eligibility trace exploded (it grew {MAX_TRACE_GROWTH:g}-fold) and was "
                f"restarted, so θ cannot be trusted: the closed loop expands faster than γλ = "
                f"{self.gamma * self.lam:g} damps it. Lower lam; diagnose() says how far.",
                RuntimeWarning,
                stacklevel=2,
            )


def equations(terms: Terms, rule: Rule) -> tuple[Array, Array]:
    """Return M (d, d) and b (d,) for one stream. This defines what the kernels compute."""
    gamma, lam, d = rule.gamma, rule.lam, terms.psi.shape[1]
    M, b = np.zeros((d, d)), np.zeros(d)
    zeta, A_prev = 0 * terms.features[0], 0 * terms.jacobian[0]
    for t, (A, g) in enumerate(zip(terms.jacobian, terms.gradient, strict=True)):
        F, F_next = terms.features[t], terms.features[terms.successor[t]] * ~terms.terminated[t]
        M, b, zeta = rule.forgetting * M, rule.forgetting * b, zeta * ~terms.fresh[t]

        zeta = gamma * lam * A_prev @ zeta + F
        M += F.T @ F if rule.gram else zeta.T @ (F - gamma * A.T @ F_next)
        b += zeta.T @ g

        A_prev = A * ~terms.ends[t]
    return M, b


class Sums(NamedTuple):
    """All that a critic knows of its data. The accumulator adds a leading axis of blocks.

    Beside ζ runs z, the trace of a feature that is always 1. Centring ψ needs it, since the trace
    of ``ψ − ψ̄`` is ``ζ − z ψ̄``. It also shows, whatever the features' scale, if the trace explodes.
    """

    matrix: Array  # M, (d, d)
    vectors: Array  # (VECTORS, d)
    scalars: Array  # (SCALARS,)


# Rows of Sums.vectors: Σψ, Σψ' unless terminated, ΣF², b, Σζ, and the row of M that z gives.
PSI, PSI_NEXT, SQUARES, ZETA_G, ZETA, Z_RESIDUAL = range(VECTORS := 6)
# Entries of Sums.scalars: Σ1, Σc, terminations, steps with A ≥ 1 (for ℓ = 1), Σzᵀg and Σz.
COUNT, COST, TERMINATIONS, PERSISTENT, Z_G, Z = range(SCALARS := 6)
