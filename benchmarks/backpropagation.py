"""Backpropagation through time in JAX, with Adam: what users of a differentiable simulator do."""

import time

import jax
import jax.numpy as jnp
import numpy as np
from jax.example_libraries import optimizers

LANES, WINDOW, WIDTH = 32, 48, 48
RATES = (1e-3, 4e-3, 1.6e-2)


def actor(problem):
    """Return `act(weights, x)`: a linear term and a tanh layer, in the scales set by hand."""
    centre, spread, action, reach = problem.typical

    def act(weights, x):
        z = (x - centre) / spread
        hidden = jnp.tanh(z @ weights["in"] + weights["shift"])
        return action + reach * (weights["bias"] + z @ weights["linear"] + hidden @ weights["out"])

    return act


def train(problem, rate, seed, checkpoints):
    """Yield the steps, the seconds with compiling, and the weights at each checkpoint."""
    began, act, rng = time.process_time(), actor(problem), np.random.default_rng(seed)
    size, inputs = len(problem.start), len(problem.low)
    weights = {
        "in": rng.normal(size=(size, WIDTH)) / size**0.5,
        "shift": np.zeros(WIDTH),
        "out": np.zeros((WIDTH, inputs)),
        "linear": np.zeros((size, inputs)),
        "bias": np.zeros(inputs),
    }
    begin, update, read = optimizers.adam(lambda i: rate / (1 + i / 300), b2=0.99)

    def window(weights, x, key):
        def advance(x, key):
            u = jnp.clip(act(weights, x), problem.low, problem.high)
            noise = jax.vmap(problem.noise)(jax.random.split(key, LANES))
            return jax.vmap(problem.step)(x, u, noise)

        x, costs = jax.lax.scan(advance, x, jax.random.split(key, WINDOW))
        return costs.mean(), x

    @jax.jit
    def improve(i, state, x):
        # Paths go on from window to window. One in turn restarts, and so does any that has strayed.
        strayed = ~(jnp.abs((x - problem.typical[0]) / problem.typical[1]).max(axis=1) < 100)
        x = jnp.where((strayed | (jnp.arange(LANES) == i % LANES))[:, None], problem.start, x)
        key = jax.random.fold_in(jax.random.key(seed), i)
        gradient, x = jax.grad(window, has_aux=True)(read(state), x, key)
        return update(i, optimizers.clip_grads(gradient, 10.0), state), x

    state, x, done, seconds = begin(weights), np.tile(problem.start, (LANES, 1)), 0, 0.0
    for steps in checkpoints:
        while done * LANES * WINDOW < steps:
            (state, x), done = improve(done, state, x), done + 1
        jax.block_until_ready(x)
        seconds += time.process_time() - began
        yield done * LANES * WINDOW, seconds, read(state)
        began = time.process_time()
