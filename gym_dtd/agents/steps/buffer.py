"""Steps that wait to be accumulated. A batch costs far less than its steps one by one."""

import math

import numpy as np

from gym_dtd._checks import Array
from gym_dtd.agents.steps.reading import Steps
from gym_dtd.envs.contract import DERIVATIVE_KEYS, info_shapes

_CAPACITY = 2**17  # Numbers, so 1 MiB.
# A row starts with cost, terminated and active. The arrays follow, in the order of Steps.
FLAGS = 3


class Buffer:
    """One packed row for each step of each stream. ``action_size`` is 0 without derivatives."""

    def __init__(self, streams: int, state_size: int, action_size: int) -> None:
        self.streams, self.state_size, self.action_size = streams, state_size, action_size
        self.shapes: dict[str, tuple[int, ...]] = {"obs": (state_size,), "next_obs": (state_size,)}
        if action_size:
            shapes = info_shapes(state_size, action_size)
            self.shapes["action"] = (action_size,)
            self.shapes |= {key: shapes[key] for key in DERIVATIVE_KEYS}
        width = FLAGS + sum(map(math.prod, self.shapes.values()))
        self.capacity = max(1, min(4096, _CAPACITY // (streams * width)))
        self.rows = np.empty((self.capacity * streams, width))
        self.length = 0

    def stored(self) -> Array:
        """Return a view of the rows so far, (time, streams, width)."""
        return self.rows.reshape(self.capacity, self.streams, -1)[: self.length]

    def append(self, steps: Steps) -> None:
        """Store one time step."""
        self.length += 1
        if not steps.active.any():
            self.stored()[-1] = 0
            return
        fields = steps.cost, steps.terminated, steps.active, steps.obs, steps.next_obs
        columns = [array.reshape(self.streams, -1) for array in (*fields, *steps.local.values())]
        np.concatenate(columns, axis=1, out=self.stored()[-1])

    def steps(self) -> Steps:
        """Return views of all that is stored."""
        rows, start, fields = self.stored(), FLAGS, {}
        for name, shape in self.shapes.items():
            stop = start + math.prod(shape)
            fields[name], start = rows[..., start:stop].reshape(*rows.shape[:2], *shape), stop
        obs, next_obs = fields.pop("obs"), fields.pop("next_obs")
        return Steps(obs, next_obs, rows[..., 0], rows[..., 1] != 0, rows[..., 2] != 0, fields)
