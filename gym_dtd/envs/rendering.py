"""Pictures of a model's state."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gym_dtd._checks import Array
from gym_dtd.envs.model import Model

METADATA: dict[str, Any] = {"render_modes": ["rgb_array"], "render_fps": 10}


def checked_mode(render_mode: str | None) -> str | None:
    """Return ``render_mode`` if it is one that we offer."""
    if render_mode not in (None, *METADATA["render_modes"]):
        raise ValueError(f"render_mode must be None or 'rgb_array', got {render_mode!r}.")
    return render_mode


def draw(model: Model, state: Array) -> NDArray[np.uint8]:
    """Return a (240, 400, 3) image with one bar for each coordinate."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4, 2.4), dpi=100, layout="constrained")
    axes = figure.subplots()
    axes.bar_label(axes.barh(model.state_names, state, height=0.6), fmt="%.3g", padding=3)
    # The axis only doubles, so that it holds still in a video.
    reach = model.scale * 2 ** math.ceil(math.log2(max(1.2 * np.abs(state).max() / model.scale, 1)))
    axes.set(xlim=(max(model.state_low.min(), -reach), reach), ylim=(len(state), -1))
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()
