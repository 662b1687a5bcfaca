"""MuJoCo's own transition derivatives, for Gymnasium's MuJoCo environments.

``mjd_transitionFD`` refuses the RK4 integrator, which these models use. But one Euler step of
length h, with damping treated explicitly, has ``v' = v + h a(q, v, u)``, so its derivatives give
those of the acceleration. The chain rule carries them through RK4's stages and the skipped frames.
"""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs

from gym_dtd import _checks
from gym_dtd._checks import Array
from gym_dtd._extras import require
from gym_dtd.envs.derivatives.access import acting_layers, require_boxes
from gym_dtd.envs.derivatives.differences import contract_info, left_inverse

_STEP = 1e-8
# How far along the previous stage's rate each RK4 stage lies, and its weight in the step.
_RK4 = ((0.0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1.0, 1 / 6))


class _Task(NamedTuple):
    """How an environment's observation and cost depend on the state ``(qpos, qvel)``."""

    # The leading coordinates of the state that can vary.
    size: int
    # (env, data, qpos, tangent, body_tangent) → the derivative of the observation. ``data`` holds
    # the bodies' positions, which after a step are still those of the integrator's last stage.
    observation: Callable[..., Array]
    # (env, obs, action, derivative of obs) → the cost's derivative through obs, and in the action.
    cost: Callable[..., tuple[Array, Array]]


def _whole_state(env: Any, data: Any, qpos: Array, tangent: Array, body_tangent: Array) -> Array:
    return tangent


def _survival(env: Any, obs: Array, action: Array, slope: Array) -> tuple[Array, Array]:
    return np.zeros(slope.shape[1]), np.zeros(len(action))


def _reacher_view(env: Any, data: Any, qpos: Array, tangent: Array, body_tangent: Array) -> Array:
    tip, target = bodies = np.empty((2, 3, env.model.nv))
    for jacobian, name in zip(bodies, ("fingertip", "target"), strict=True):
        require("mujoco", "mujoco").mj_jacBody(env.model, data, jacobian, None, data.body(name).id)
    angles, turns = qpos[:2, None], tangent[:2]
    reach = (tip - target)[:2] @ body_tangent[:4]
    return np.vstack([-np.sin(angles) * turns, np.cos(angles) * turns, tangent[2:6], reach])


def _reacher_cost(env: Any, obs: Array, action: Array, slope: Array) -> tuple[Array, Array]:
    distance = np.linalg.norm(env.get_body_com("fingertip") - env.get_body_com("target"))
    through_obs = env._reward_dist_weight * obs[-2:] @ slope[-2:] / (distance or 1.0)
    return through_obs, 2 * env._reward_control_weight * action


# Module, the sizes (nq, nv, na) of its model, and its task. Reacher's target never moves.
_SUPPORTED = {
    "InvertedPendulum-v5": ("inverted_pendulum_v5", (2, 2, 0), _Task(4, _whole_state, _survival)),
    "Reacher-v5": ("reacher_v5", (4, 4, 0), _Task(6, _reacher_view, _reacher_cost)),
}


class MujocoDerivatives(gym.Wrapper[Array, Array, Array, Array], RecordConstructorArgs):
    """Fills the info contract for ``InvertedPendulum-v5`` or ``Reacher-v5``.

    It works on a copy of the simulator, so the trajectory is bit-identical. Derivatives are with
    respect to the observation: exact along the surface of possible observations, zero across it.

    The inverted pendulum's reward only counts survival, so its cost gradient is zero, and a
    differential critic learns nothing from it. Its Jacobians serve with a cost of your own.
    """

    provides_derivatives = True

    def __init__(self, env: gym.Env[Array, Array]) -> None:
        mujoco = require("mujoco", "mujoco")
        self._task = _task_of(env)
        RecordConstructorArgs.__init__(self)
        super().__init__(env)
        self._state_functions = (self._get_state, self._set_state, None)
        self._copy_model()
        self._data = mujoco.MjData(self._model)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        outcome = self.env.reset(seed=seed, options=options)
        self._copy_model()  # Masses and gravity may change between episodes.
        return outcome

    def step(self, action: Array) -> tuple[Array, SupportsFloat, bool, bool, dict[str, Any]]:
        core: Any = self.unwrapped
        data, task, control = self._data, self._task, _checks.finite("action", action)
        mujoco = require("mujoco", "mujoco")
        if control.shape != self.action_space.shape:
            raise ValueError(
                f"The action must have shape {self.action_space.shape}, got {control.shape}."
            )
        mujoco.mj_copyData(data, self._model, core.data)
        data.ctrl = control
        state = core.state_vector()
        obs, reward, terminated, truncated, info = self.env.step(action)

        # A tangent is the derivative of a state with respect to the first state and the action.
        tangent = np.eye(len(state), len(state) + len(control))
        self._locate_bodies(state)
        chart = task.observation(core, data, state, tangent, tangent)[:, : task.size]
        for _ in range(core.frame_skip):
            state, tangent, stage, stage_tangent = self._frame(state, tangent)
        self._locate_bodies(stage)
        slope = task.observation(core, data, state, tangent, stage_tangent)
        through_obs, direct = task.cost(core, obs, control, slope)
        slopes = np.vstack([slope, through_obs])
        slopes[-1, len(state) :] += direct
        by_obs = slopes[:, : task.size] @ left_inverse(chart)
        derivatives = contract_info(reward, by_obs, slopes[:, len(state) :])
        return obs, reward, terminated, truncated, info | derivatives

    def _frame(self, state: Array, tangent: Array) -> tuple[Array, Array, Array, Array]:
        """Return the state and its tangent after one frame, then those of its last stage."""
        mujoco, h, half = require("mujoco", "mujoco"), self._model.opt.timestep, len(state) // 2
        if not self._is_rk4:
            moved = self._transition(state, tangent)
            mujoco.mj_step(self._model, self._data)
            return np.append(self._data.qpos, self._data.qvel), moved, state, tangent
        rate, rate_tangent = np.zeros_like(state), np.zeros_like(tangent)
        end, end_tangent = state, tangent
        for lead, weight in _RK4:
            stage, stage_tangent = state + lead * h * rate, tangent + lead * h * rate_tangent
            kick = (self._transition(stage, stage_tangent) - stage_tangent)[half:]
            mujoco.mj_forward(self._model, self._data)
            rate = np.concatenate((stage[half:], self._data.qacc))
            rate_tangent = np.concatenate((stage_tangent[half:], kick / h))
            end, end_tangent = end + weight * h * rate, end_tangent + weight * h * rate_tangent
        return end, end_tangent, stage, stage_tangent

    def _transition(self, state: Array, tangent: Array) -> Array:
        """Carry ``tangent`` through one step of the copied model from ``state``."""
        size = len(state)
        self._data.qpos, self._data.qvel = state[: size // 2], state[size // 2 :]
        by_state, by_action = np.empty((size, size)), np.empty((size, self._model.nu))
        require("mujoco", "mujoco").mjd_transitionFD(
            self._model, self._data, _STEP, False, by_state, by_action, None, None
        )
        moved = by_state @ tangent
        moved[:, size:] += by_action
        return moved

    def _locate_bodies(self, state: Array) -> None:
        mujoco = require("mujoco", "mujoco")
        self._data.qpos = state[: self._model.nq]
        mujoco.mj_kinematics(self._model, self._data)
        mujoco.mj_comPos(self._model, self._data)

    def _copy_model(self) -> None:
        mujoco = require("mujoco", "mujoco")
        self._model = copy.copy(self.get_wrapper_attr("model"))
        # Started from the last solution, the constraint solver would ignore so small a step.
        self._model.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_WARMSTART)
        self._is_rk4 = self._model.opt.integrator == int(mujoco.mjtIntegrator.mjINT_RK4)
        if self._is_rk4:
            self._model.opt.integrator = mujoco.mjtIntegrator.mjINT_EULER
            self._model.opt.disableflags |= int(mujoco.mjtDisableBit.mjDSBL_EULERDAMP)

    def _get_state(self, env: Any) -> Array:
        return env.state_vector()[: self._task.size]

    def _set_state(self, env: Any, state: Array) -> None:
        env.set_state(*np.split(np.append(state, env.state_vector()[len(state) :]), 2))


def _task_of(env: Any) -> _Task:
    require_boxes(env)
    *wrappers, core = acting_layers(env)
    for name, (module, sizes, task) in _SUPPORTED.items():
        if type(core).__module__ != f"gymnasium.envs.mujoco.{module}":
            continue
        if wrappers:
            raise ValueError(
                f"The wrapper {type(wrappers[0]).__name__} may change the step in ways that MuJoCo "
                "does not know. Put it outside MujocoDerivatives, or use FiniteDifferences."
            )
        if (found := (core.model.nq, core.model.nv, core.model.na)) != sizes:
            raise ValueError(
                f"This model has (nq, nv, na) = {found}, and {name}'s own has {sizes}. "
                "For other joints, use FiniteDifferences."
            )
        return task
    registered = core.spec and type(core).__module__.startswith("gymnasium.")
    name = core.spec.id if registered else type(core).__name__
    raise ValueError(
        f"MujocoDerivatives does not support {name}, only {' and '.join(_SUPPORTED)}. "
        "Use FiniteDifferences(env, get_state=..., set_state=...)."
    )
