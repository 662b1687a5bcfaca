"""Simulation and accumulation in one compiled loop, for scalar problems such as the paper's.

The loop is assembled from the same formulas as everything else. Since no transition is stored,
it runs nearly as fast as the noise can be drawn.
"""

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np

from gym_dtd._checks import Array
from gym_dtd._jit import Compiled, formula, stack_zeros
from gym_dtd.agents.critics.critic import Critic
from gym_dtd.agents.critics.grad_lstd import GradLSTD
from gym_dtd.agents.critics.kernels import (
    MEMORY,
    MOST_UNROLLED,
    accumulate_unrolled,
    step_formula,
)
from gym_dtd.agents.critics.lstd import LSTD
from gym_dtd.bases import PowerBasis
from gym_dtd.envs.compiled import CompiledModel
from gym_dtd.envs.contract import chain_rule
from gym_dtd.envs.model import Model
from gym_dtd.policies import CompiledPolicy, Policy


def can_fuse(model: Model | None, policy: Policy, critics: Iterable[Critic]) -> bool:
    """Whether ``advance_fused`` handles this study."""
    return (
        isinstance(model, CompiledModel)
        and model.state_size == model.action_size == 1
        and isinstance(policy, CompiledPolicy)
        and all(
            type(critic) in (GradLSTD, LSTD)
            and type(critic.basis) is PowerBasis
            and critic.basis.powers.size <= MOST_UNROLLED
            and critic.recursion.forgetting == 1
            for critic in critics
        )
    )


def advance_fused(simulator: Any, policy: Any, critics: list[Any], steps: int) -> None:
    """Move a ``ModelSimulator`` of one run on by ``steps``, and let each critic learn from them."""
    model, start = simulator.model, simulator.state
    noise = simulator.draw(policy, steps)[0]
    for critic in critics:
        basis, differential = critic.basis, critic.needs_derivatives
        source = _simulated_step(
            model.compiled, policy._act, basis._formula, basis.powers.size, differential
        )
        path = np.full(MEMORY, start[0, 0])  # The state, and the least and greatest so far.
        data = model.parameters, policy._parameters, noise
        sums = critic.open_sums(start)
        pieces = sums.plan(np.array([0, steps]))
        explosions = accumulate_unrolled(
            source, data, path, critic.recursion, pieces, sums.carries, sums.blocks
        )
        simulator.arrive(path[None, :1], np.abs(path).max())
        critic.open_sums(path[:, None])
        critic.recursion.report(explosions)


@functools.cache
def _simulated_step(
    transition: Compiled, act: Compiled, powers: Compiled, d: int, differential: bool
) -> Compiled:
    step, close = step_formula(d), chain_rule(True)

    @formula
    def simulate(
        data: Any, path: Array, t: int, rule: Any, carry: Array, out: Any, sums: Any
    ) -> bool:
        model, policy, noise = data
        cells = stack_zeros(9, 1)
        x, next_x, u, c_x, c_u, g = cells[0], cells[1], cells[2], cells[3], cells[4], cells[5]
        f_x, a_x, a_u = cells[6:7], cells[7:8], cells[8:9]
        x[0] = path[0]
        act(policy, x, u, f_x)
        cost = transition(model, x, u, noise[t], next_x, a_x, a_u, c_x, c_u)
        path[0], path[1], path[2] = next_x[0], min(path[1], next_x[0]), max(path[2], next_x[0])

        psi, psi_next = stack_zeros(1, d), stack_zeros(1, d)
        slope, next_slope, jacobian = stack_zeros(1, d), stack_zeros(1, d), stack_zeros(1, 1)
        powers(x, psi[0], slope[0])
        powers(next_x, psi_next[0], next_slope[0])
        if differential:
            close(1, 1, a_x[0], a_u[0], c_x, c_u, f_x[0], jacobian[0], g)
            terms = psi[0], psi_next[0], slope, next_slope, jacobian, g
        else:
            jacobian[0, 0], g[0] = 1.0, cost
            terms = psi[0], psi_next[0], psi, psi_next, jacobian, g
        return step(terms, (cost, 1.0, False, False, False), rule, carry, out, sums)

    return simulate
