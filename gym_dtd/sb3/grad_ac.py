"""GradAC as a Stable-Baselines3 algorithm. The learning itself is in ``trainer.py``."""

import math
import time
from collections.abc import Iterable
from typing import Any, ClassVar, Self

import numpy as np
import torch as th
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import GymEnv, MaybeCallback, Schedule
from stable_baselines3.common.utils import check_for_correct_spaces, get_system_info
from stable_baselines3.common.vec_env import VecEnv

from gym_dtd import _checks
from gym_dtd._checks import MAX_FEATURES, Array
from gym_dtd.agents.critics.grad_lstd import GradLSTD
from gym_dtd.agents.steps.transitions import Transitions
from gym_dtd.bases import Basis, as_basis
from gym_dtd.sb3 import saving
from gym_dtd.sb3.actor import Actor, as_array
from gym_dtd.sb3.trainer import Settings, Trainer
from gym_dtd.sb3.vec_envs import Recorder, refuse_gymnasium_vector, require_differentiable

# With many environments, a round must still be long enough for each to move.
_FEWEST_STEPS_EACH = 8


class GradAC(BaseAlgorithm):
    """An actor-critic that moves a neural actor along ``c_u + γ a_uᵀ ∇h(x')``.

    The critic is ∇-LSTD(λ). The environment must fill the info contract. Inputs, actions and the
    default features are scaled from the data.

    Arguments, beside those of every SB3 algorithm:
        policy: ``"MlpPolicy"``. ``policy_kwargs`` may hold ``net_arch``, by default ``[32, 32]``.
        gamma: the discount γ. With 1, the average cost is minimised.
        lam: the critic's trace decay λ.
        basis: the critic's features, of the unscaled state. By default they are a quadratic and
            ``n_features`` random Fourier features.
        n_steps: steps of each environment per round. By default a round grows from 64 to 400
            steps of all environments together.
        learning_rate: Adam's, or a schedule.
        step_size: how far a round moves the actions, as a share of their scale.
        exploration: the standard deviation of the noise, as a share of the actions' scale.

    After t steps, the last three are divided by ``1 + t/3000``, or for the noise by its ¾ power.
    """

    policy_aliases: ClassVar[dict[str, type[BasePolicy]]] = {"MlpPolicy": Actor}
    policy: Actor

    def __init__(
        self,
        policy: str,
        env: GymEnv | str | None,
        *,
        gamma: float = 1.0,
        lam: float = 0.9,
        basis: Basis | None = None,
        n_features: int = 96,
        n_steps: int | None = None,
        learning_rate: float | Schedule = 0.01,
        step_size: float = 0.25,
        exploration: float = 0.25,
        stats_window_size: int = 100,
        tensorboard_log: str | None = None,
        policy_kwargs: dict[str, Any] | None = None,
        verbose: int = 0,
        seed: int | None = None,
        device: th.device | str = "cpu",
    ) -> None:
        if policy not in ("MlpPolicy", Actor):
            raise ValueError(f"GradAC has one policy, 'MlpPolicy', got {policy!r}.")
        if unknown := set(policy_kwargs or ()) - {"net_arch"}:
            raise ValueError(f"policy_kwargs may hold only net_arch. Remove {sorted(unknown)}.")
        if not callable(learning_rate):
            learning_rate = _checks.number("learning_rate", learning_rate, 0)
        self.gamma, self.lam, self.n_features = gamma, lam, n_features
        self.step_size, self.exploration = step_size, exploration
        self.basis = None if basis is None else as_basis(basis)
        self.n_steps = None if n_steps is None else _checks.count("n_steps", n_steps)
        self._settings()
        super().__init__(
            policy,
            env,
            learning_rate,
            policy_kwargs=policy_kwargs,
            stats_window_size=stats_window_size,
            tensorboard_log=tensorboard_log,
            verbose=verbose,
            device=device,
            support_multi_env=True,
            seed=seed,
        )
        if env is not None:
            self._setup_model()

    @property
    def critic(self) -> GradLSTD:
        """The critic of the recent, exploring policy. It takes unscaled states."""
        if self._trainer.critic is None:
            raise AttributeError("This GradAC has no critic yet. Call learn() first.")
        return self._trainer.critic

    def learn(
        self,
        total_timesteps: int,
        callback: MaybeCallback = None,
        log_interval: int | None = 1,
        tb_log_name: str = "GradAC",
        reset_num_timesteps: bool = True,
        progress_bar: bool = False,
    ) -> Self:
        """Train for ``total_timesteps`` more steps, and log every ``log_interval`` rounds."""
        if self.env is None:
            raise ValueError("This GradAC has no environment. Pass env to load(), or use set_env.")
        total_timesteps = _checks.count("total_timesteps", total_timesteps, 0)
        total_timesteps, callback = self._setup_learn(
            total_timesteps, callback, reset_num_timesteps, tb_log_name, progress_bar
        )
        callback.on_training_start(locals(), globals())
        while self.num_timesteps < total_timesteps:
            collected = self._collect(self.env, callback, total_timesteps - self.num_timesteps)
            if collected is None:
                break
            done = min(self.num_timesteps, total_timesteps)
            self._update_current_progress_remaining(done, total_timesteps)
            rate = self.lr_schedule(self._current_progress_remaining)
            rate = _checks.number("learning_rate", rate, 0)
            log = self._trainer.train(*collected, self._settings(), rate)
            if self._trainer.runs_away:  # Bounded actions could soon not bring it back.
                self._last_obs = self.env.reset()  # type: ignore[assignment]
            self._n_updates += 1
            for name, value in (log | {"n_updates": self._n_updates}).items():
                self.logger.record(f"train/{name}", value)
            if log_interval and self._n_updates % log_interval == 0:
                self.dump_logs()
        callback.on_training_end()
        return self

    def _collect(
        self, env: VecEnv, callback: BaseCallback, remaining: int
    ) -> tuple[Transitions, Array] | None:
        """Return a round and its actions before clipping, or ``None`` if a callback stops it."""
        actor, n_envs, length = self.policy, env.num_envs, self.n_steps
        if length is None:
            length = max(math.ceil(self._trainer.round_length / n_envs), _FEWEST_STEPS_EACH)
            # The last round stretches or shrinks, so that training stops on the budget.
            if (left := math.ceil(remaining / n_envs)) < 1.5 * length:
                length = max(left, length // 3)
        noise = self._trainer.rng.standard_normal((length, n_envs, len(actor.low)))
        drawn = noise * as_array(actor.noise_std)
        mean, recorder, space = actor.frozen_mean(), Recorder(derivatives=True), actor.action_space
        callback.on_rollout_start()
        # Callbacks read these locals by the names that they have in PPO.
        for actions in drawn:
            obs: Any = self._last_obs
            actions += mean(obs.reshape(n_envs, -1))
            clipped_actions = np.minimum(np.maximum(actions, actor.low), actor.high)
            clipped_actions = clipped_actions.astype(space.dtype).reshape(n_envs, *space.shape)
            if math.isnan(clipped_actions.sum()):
                _checks.finite("obs", obs)
            new_obs, rewards, dones, infos = env.step(clipped_actions)
            recorder.add(obs, clipped_actions, new_obs, rewards, dones, infos)
            self.num_timesteps += n_envs
            self._update_info_buffer(infos, dones)
            callback.update_locals(locals())
            carry_on = callback.on_step()
            self._last_obs, self._last_episode_starts = new_obs, dones  # type: ignore[assignment]
            if not carry_on:
                return None
        callback.on_rollout_end()
        return recorder.take(), drawn

    def dump_logs(self) -> None:
        """Write the log, with the episode statistics that PPO writes."""
        record, seconds = self.logger.record, max((time.time_ns() - self.start_time) / 1e9, 1e-9)
        if episodes := self.ep_info_buffer:
            record("rollout/ep_rew_mean", float(np.mean([episode["r"] for episode in episodes])))
            record("rollout/ep_len_mean", float(np.mean([episode["l"] for episode in episodes])))
        if self.ep_success_buffer:
            record("rollout/success_rate", float(np.mean(self.ep_success_buffer)))
        record("time/fps", int((self.num_timesteps - self._num_timesteps_at_start) / seconds))
        record("time/iterations", self._n_updates, exclude="tensorboard")
        record("time/time_elapsed", int(seconds), exclude="tensorboard")
        record("time/total_timesteps", self.num_timesteps, exclude="tensorboard")
        self.logger.dump(step=self.num_timesteps)

    def set_random_seed(self, seed: int | None = None) -> None:
        """Seed the environment, the global generators and the exploration."""
        super().set_random_seed(seed)
        if seed is not None and hasattr(self, "_trainer"):
            self._trainer.rng = _generator(seed)

    def save(
        self, path: Any, exclude: Iterable[str] | None = None, include: Iterable[str] | None = None
    ) -> None:
        """Write the whole model to a file, atomically and without pickle."""
        if exclude or include:
            raise ValueError("GradAC saves a fixed set of attributes. Drop exclude and include.")
        saving.write(path, self)

    @classmethod
    def load(
        cls,
        path: Any,
        env: GymEnv | None = None,
        device: th.device | str = "cpu",
        custom_objects: dict[str, Any] | None = None,
        print_system_info: bool = False,
        force_reset: bool = True,
        **kwargs: Any,
    ) -> Self:
        """Read a saved model, ready to predict or, with ``env``, to go on training.

        Keywords replace the saved arguments. Code is not stored, so pass your own ``basis`` or
        ``learning_rate`` schedule again.
        """
        if print_system_info:
            get_system_info()
        model = saving.read(path, cls, (custom_objects or {}) | kwargs | {"device": device})
        if env is not None:
            env = cls._wrap_env(env, model.verbose)
            check_for_correct_spaces(env, model.observation_space, model.action_space)
            force_reset = force_reset or env.num_envs != model.n_envs
            model.n_envs = env.num_envs
            model.set_env(env, force_reset)
            if force_reset and model.seed is not None:
                env.seed(model.seed)
        return model

    def set_parameters(
        self, load_path_or_dict: Any, exact_match: bool = True, device: th.device | str = "auto"
    ) -> None:
        """Take the actor and its optimiser from a saved model or from ``get_parameters()``."""
        if isinstance(load_path_or_dict, dict):
            super().set_parameters(load_path_or_dict, exact_match, device)
        else:
            own = {"basis": self.basis, "learning_rate": self.learning_rate}
            self.policy.restore(saving.read_actor(load_path_or_dict, own))

    @staticmethod
    def _wrap_env(env: GymEnv, verbose: int = 0, monitor_wrapper: bool = True) -> VecEnv:
        refuse_gymnasium_vector(env)
        env = BaseAlgorithm._wrap_env(env, verbose, monitor_wrapper)
        require_differentiable(env)
        if not env.action_space.is_bounded():  # type: ignore[attr-defined]
            raise ValueError(
                f"Stable-Baselines3 needs finite bounds on actions, got {env.action_space}. Give "
                "the environment bounds; wide ones do no harm."
            )
        return env

    def _setup_model(self) -> None:
        self._setup_lr_schedule()
        self.set_random_seed(self.seed)
        spaces: Any = self.observation_space, self.action_space
        self.policy = Actor(*spaces, **self.policy_kwargs).to(self.device)
        self._trainer = Trainer(self.policy, _generator(self.seed))

    def _settings(self) -> Settings:
        return Settings(
            _checks.number("gamma", self.gamma, 0, 1),
            _checks.number("lam", self.lam, 0, 1),
            self.basis,
            _checks.count("n_features", self.n_features, 0, MAX_FEATURES // 2),
            _checks.number("step_size", self.step_size, 0, strict=True),
            _checks.number("exploration", self.exploration, 0, strict=True),
        )

    def _get_torch_save_params(self) -> tuple[list[str], list[str]]:
        return ["policy", "policy.optimizer"], []


def _generator(seed: int | None) -> np.random.Generator:
    # The environment draws from default_rng(seed), and exploration must not repeat its noise.
    entropy = int(th.randint(2**62, ())) if seed is None else seed
    return np.random.default_rng(np.random.SeedSequence(entropy).spawn(1)[0])
