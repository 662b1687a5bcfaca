"""Plain transcriptions and closed forms that share no code with the package."""

import numpy as np
import scipy.linalg

QUEUE = "gym_dtd/SpeedScaling-v0"
LINEAR = "gym_dtd/LinearAR-v0"
INVENTORY = "gym_dtd/LostSales-v0"

# Nothing here is symmetric or square, so a transposed matrix cannot pass.
SYSTEM = {
    "a": np.array([[0.6, 0.5, 0.0], [-0.2, 0.5, 0.4], [0.1, 0.0, 0.7]]),
    "b": np.array([[1.0, 0.0], [0.3, 0.5], [0.0, 1.0]]),
    "q": np.diag([1.0, 2.0, 0.5]),
    "r": np.array([[1.0, 0.2], [0.2, 0.5]]),
}
GAIN = np.array([[0.1, -0.1, 0.2], [0.0, 0.3, 0.1]])


def differences(function, x, step=1e-6):
    """Central differences, with the variable on the last axis."""
    x = np.asarray(x, float)
    columns = [function(x + h) - function(x - h) for h in step * np.eye(len(x))]
    return np.stack(columns, axis=-1) / (2 * step)


def quadratic_theta(gamma, gain=GAIN):
    """The weights of SYSTEM's value function on 1, x_i and x_i x_j (i ≤ j), constant left out."""
    loop = np.sqrt(gamma) * (SYSTEM["a"] - SYSTEM["b"] @ gain)
    p = scipy.linalg.solve_discrete_lyapunov(loop.T, SYSTEM["q"] + gain.T @ SYSTEM["r"] @ gain)
    return np.r_[np.zeros(4), (2 * p - np.diag(np.diag(p)))[np.triu_indices(3)]], p


def grad_lstd(path, basis, policy, gamma, lam, gram=False, forgetting=1.0):
    """M, b and the diagonal of ΣFᵀF from Algorithm 4 (with M as corrected) or Algorithm 2."""
    m = b = squares = 0.0
    carried, previous = 0.0, None
    for t, (x, after) in enumerate(zip(path.obs, path.next_obs, strict=True)):
        f_x = policy.jacobian(x)
        a = path.info["jacobian"][t] + path.info["action_jacobian"][t] @ f_x
        a = a * (not path.terminated[t])
        g = path.info["cost_gradient"][t] + f_x.T @ path.info["cost_action_gradient"][t]
        f = basis.gradient(x)
        zeta = f + (carried if np.array_equal(x, previous) else 0.0)
        m = forgetting * m + (
            f.T @ f if gram else zeta.T @ (f - gamma * a.T @ basis.gradient(after))
        )
        b = forgetting * b + zeta.T @ g
        squares = forgetting * squares + (f * f).sum(axis=0)
        carried, previous = gamma * lam * a @ zeta, after
    return m, b, squares


def lstd(*arguments, **keywords):
    return np.linalg.solve(*lstd_sums(*arguments, **keywords))


def lstd_sums(path, basis, gamma, lam, gram=False, regenerates=None):
    """M and b of Algorithms 1, 3, 5 and 6, with average-cost ones centred on the overall means."""
    psi, following, cost = basis(path.obs), basis(path.next_obs), -path.reward
    if gamma == 1 and not path.terminated.any():
        psi, following, cost = psi - psi.mean(0), following - psi.mean(0), cost - cost.mean()
    m = b = zeta = 0.0
    for t in range(len(cost)):
        if t and (path.terminated[t - 1] or (path.obs[t] != path.next_obs[t - 1]).any()):
            zeta = 0.0
        if t and regenerates is not None and (path.obs[t - 1] == regenerates).all():
            zeta = 0.0
        zeta = gamma * lam * zeta + psi[t]
        change = psi[t] - gamma * (not path.terminated[t]) * following[t]
        m = m + (np.outer(psi[t], psi[t]) if gram else np.outer(zeta, change))
        b = b + zeta * cost[t]
    return m, b


def random_path(seed, steps, size, actions, terminations=0.05, resets=0.05):
    """Arbitrary transitions, with terminations and with resets that nobody announces."""
    from gym_dtd.envs.contract import Rollout

    rng = np.random.default_rng(seed)
    states = rng.normal(size=(steps + 1, size))
    next_obs = states[1:] + (rng.random((steps, 1)) < resets)
    cost = rng.normal(size=steps)
    info = {
        "jacobian": rng.normal(size=(steps, size, size)) * 0.4 / size,
        "action_jacobian": rng.normal(size=(steps, size, actions)) * 0.3,
        "cost": cost,
        "cost_gradient": rng.normal(size=(steps, size)),
        "cost_action_gradient": rng.normal(size=(steps, actions)),
    }
    terminated, truncated = rng.random((2, steps)) < terminations
    action = rng.normal(size=(steps, actions))
    return Rollout(states[:-1], action, next_obs, -cost, terminated, truncated, info)


def rows(path, where):
    """The arguments of ``update`` for an index, or of ``fit`` for a slice."""
    return *(array[where] for array in path[:6]), {k: v[where] for k, v in path.info.items()}


def step_through(critic, path, start=0, stop=None):
    for t in range(start, len(path.reward) if stop is None else stop):
        critic.update(*rows(path, t))
    return critic


def assert_within(estimate, truth, stderr, slack=0.0):
    """Four standard errors, plus the precision to which ``truth`` is known."""
    assert np.all(np.abs(np.asarray(estimate) - truth) <= 4 * np.asarray(stderr) + slack), (
        f"{estimate} is not {truth} ± 4 × {stderr}"
    )
