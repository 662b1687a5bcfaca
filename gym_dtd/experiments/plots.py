"""Figures. They use no pyplot, so they need no screen and leave the user's own figures alone."""

import math
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from gym_dtd import _storage
from gym_dtd._checks import Array
from gym_dtd.agents.control.iteration import Result
from gym_dtd.experiments import paper
from gym_dtd.experiments.paper import Outcome

# Okabe and Ito's colours: blues and green for ∇-LSTD, warm ones for the classical methods.
_COLOURS = {
    "∇-LSTD": "#0072B2",
    "∇-LSTD(1)": "#0072B2",
    "∇-LSTD(0.5)": "#56B4E9",
    "∇-LSTD(0)": "#009E73",
    paper.EXPECTED: "#000000",
    "LSTD": "#D55E00",
    "LSTD(0)": "#D55E00",
    "LSTD(0.5)": "#E69F00",
    "regenerative LSTD": "#CC79A7",
}
_BLUE, _CLOSE_UP = "#0072B2", 200
_COMPARISONS = ("#009E73", "#E69F00", "#CC79A7")
_THETAS = (r"$\theta_1$ (weight of $x^{3/2}$)", r"$\theta_2$ (weight of $x$)")


def save(figure: Figure, path: Path) -> None:
    """Write a PNG file, atomically."""
    with _storage.atomic(path) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # From a name in the user's file.
        figure.savefig(file, format="png", dpi=120)


def improvement(
    result: Result,
    levels: Mapping[str, float],
    x: Array,
    curves: Mapping[str, Array],
    *,
    title: str,
    labels: tuple[str, str, str],
) -> Figure:
    """Draw the cost by iteration beside ``levels``, and the policy ``curves`` over x.

    ``labels`` name the cost, the state and the action. The first curve is the learned one.
    """
    figure, ((left, right),) = _grid(1, 2, (10, 4))
    figure.suptitle(title, parse_math=False)
    costs = [entry.cost for entry in result.history]
    reach = [entry.interval.high - entry.cost for entry in result.history]
    label = "learned, with 95% interval"
    left.errorbar(range(len(costs)), costs, reach, fmt="o-", color=_BLUE, capsize=3, label=label)
    for (name, level), colour in zip(levels.items(), _COMPARISONS, strict=False):
        left.axhline(level, color=colour, linestyle="--", label=name)
    left.set(xlabel="iteration", ylabel=labels[0])
    left.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    left.legend(frameon=False)
    order = dict.fromkeys([next(iter(curves)), *levels, *curves])
    _policies(right, {name: (x, curves[name]) for name in order}, *labels[1:])
    return figure


def learning(
    steps: list[int], costs: list[float], levels: Mapping[str, float], title: str
) -> Figure:
    """Draw the cost of each round of learning, beside the ``levels`` that policies end at."""
    figure, ((axes,),) = _grid(1, 1, (7, 4))
    axes.plot(steps, costs, color="darkgrey", label="each round, with exploration")
    for (name, level), colour in zip(levels.items(), (_BLUE, *_COMPARISONS), strict=False):
        axes.axhline(level, color=colour, linestyle="--", label=name)
    span = (0.8 * min(levels.values()), 1.4 * max(levels.values()) or 1)
    axes.set(title=title, xlabel="steps", ylabel="average cost", ylim=span)
    axes.legend(frameon=False)
    return figure


def workload(
    costs: Mapping[str, float],
    recommended: str,
    curves: Mapping[str, tuple[Array, Array]],
    periods: Array,
    load: Array,
    actions: Array,
    *,
    title: str,
    action: str,
    season: int,
) -> Figure:
    """Draw the held-out ``costs``, any ``curves`` of speed, and the load and actions over time."""
    figure = Figure(figsize=(10, 8), layout="constrained")
    top: Any = ["costs", "curves" if curves else "costs"]
    panels = figure.subplot_mosaic([top, ["whole"] * 2, ["end"] * 2], height_ratios=[3, 2, 2])
    figure.suptitle(title, parse_math=False)
    names = [name for name in costs if name != "recommended"]
    colours = [_BLUE if name == recommended else "lightgrey" for name in names]
    labels = [f"{name}\n(recommended)" if name == recommended else name for name in names]
    bars = panels["costs"].barh(labels, [costs[name] for name in names], color=colours)
    panels["costs"].bar_label(bars, fmt="%.4g", padding=3)
    panels["costs"].set(xlabel="cost on the held-out part", ylim=(len(names) - 0.5, -0.5))
    panels["costs"].margins(x=0.12)
    if curves:
        _policies(panels["curves"], curves, "workload", "speed (work per period)")
    width = min(season * math.ceil(len(load) / 150 / season), max(len(load) // 10, 1))
    for values, colour, label in ((load, "darkgrey", "load"), (actions, _BLUE, action)):
        means = (a[len(a) % width :].reshape(-1, width).mean(axis=1) for a in (periods, values))
        panels["whole"].plot(*means, color=colour, label=label)
        panels["end"].plot(periods[-_CLOSE_UP:], values[-_CLOSE_UP:], color=colour)
    panels["whole"].set_title("The held-out part under the recommended policy", loc="left")
    panels["whole"].set(ylabel=f"mean of {width:,} periods", ylim=(0, None))
    panels["whole"].legend(frameon=False, ncols=2, loc="lower right", bbox_to_anchor=(1, 0.97))
    panels["end"].set_title("Its last periods", loc="left")
    panels["end"].set(xlabel="period", ylabel="each period", ylim=(0, None))
    for axes in panels.values():
        axes.spines[["top", "right"]].set_visible(False)
    return figure


def _policies(
    axes: Any, curves: Mapping[str, tuple[Array, Array]], state: str, action: str
) -> None:
    """The first curve is the learned one."""
    (name, (x, learned)), *others = curves.items()
    axes.plot(x, learned, label=name, color=_BLUE, linewidth=2.5)
    for (name, curve), colour in zip(others, _COMPARISONS, strict=False):
        axes.plot(*curve, label=name, color=colour, linestyle="--")
    axes.set(xlabel=state, ylabel=action)
    if learned.min() >= 0 and learned.max() > 0:
        axes.set_ylim(0, 1.4 * learned.max())
    axes.legend(frameon=False)


def paper_figures(outcomes: Mapping[str, Outcome]) -> dict[str, Figure]:
    """Return the paper's four figures by name."""
    return {
        "linear": _linear_histograms(outcomes["linear"]),
        "exponential": _queue_histograms(outcomes["exponential"], "exponential"),
        "geometric": _queue_histograms(outcomes["geometric"], "geometric"),
        "bellman": _bellman_errors(outcomes["geometric"]),
    }


def _linear_histograms(outcome: Outcome) -> Figure:
    figure, grid = _grid(2, 2, (10, 5.6))
    figure.suptitle("Linear model: errors of independent runs (bars) and their theory (curves)")
    for row, beta in zip(grid, paper.DISCOUNTS, strict=True):
        theta, variances = paper.linear_theory(beta)
        span = np.sqrt(variances["LSTD"]) * np.linspace(-3, 3, 1001)
        for k, (axes, steps) in enumerate(zip(row, outcome.study.checkpoints, strict=True)):
            for method, variance in reversed(variances.items()):
                errors = outcome.theta[paper.linear_name(method, beta)][:, k, 1] - theta
                _histogram(axes, np.sqrt(steps) * errors, method)
                density = np.exp(-(span**2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
                axes.plot(span, density, color=_COLOURS[method])
            axes.set(title=f"β = {beta}, T = {steps:,}", xlim=span[[0, -1]])
    for axes in grid[-1]:
        axes.set_xlabel(r"$\sqrt{T}\,(\theta_2 - \theta_2^*)$")
    grid[0, 0].legend(frameon=False)
    return figure


def _queue_histograms(outcome: Outcome, arrivals: str) -> Figure:
    figure, (row,) = _grid(1, 2, (10, 3.8))
    runs, steps = len(outcome.theta["LSTD(0)"]), outcome.study.checkpoints[-1]
    figure.suptitle(f"Speed scaling, {arrivals} arrivals: θ in {runs:,} runs of {steps:,} steps")
    for j, axes in enumerate(row):
        for name, theta in outcome.theta.items():
            if name in _COLOURS:  # Centred LSTD(1) does not converge, and fits no axis.
                _histogram(axes, theta[:, -1, j], name)
        axes.set_xlabel(_THETAS[j])
    row[0].legend(frameon=False)
    return figure


def _bellman_errors(outcome: Outcome) -> Figure:
    times, x = outcome.study.checkpoints, np.linspace(0, 12, 121)
    figure, grid = _grid(len(times), 2, (10, 2.3 * len(times) + 0.6), sharex=True, sharey=True)
    figure.suptitle("Bellman error, geometric arrivals: the median run, and the middle 80% of runs")
    for name, errors in paper.bellman_errors(outcome, x).items():
        for k, axes in enumerate(grid[:, int(name.startswith("∇"))]):
            low, median, high = np.percentile(errors[:, k], [10, 50, 90], axis=0)
            axes.fill_between(x, low, high, color=_COLOURS[name], alpha=0.2, linewidth=0)
            axes.plot(x, median, color=_COLOURS[name], label=name)
            axes.axhline(0, color="grey", linewidth=0.5)
    for row, steps in zip(grid, times, strict=True):
        row[0].set_ylabel(f"T = {steps:,}")
    for top, bottom in zip(grid[0], grid[-1], strict=True):
        top.legend(frameon=False, loc="upper left")
        bottom.set_xlabel("workload x")
    return figure


def _histogram(axes: Any, values: Array, name: str) -> None:
    style = {"histtype": "stepfilled", "alpha": 0.55, "color": _COLOURS[name], "label": name}
    axes.hist(values, bins=int(np.sqrt(len(values))), density=True, **style)
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)


def _grid(rows: int, columns: int, size: tuple[float, float], **shared: Any) -> tuple[Figure, Any]:
    figure = Figure(figsize=size, layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, **shared)
    for axes in grid.flat:
        axes.spines[["top", "right"]].set_visible(False)
    return figure, grid
