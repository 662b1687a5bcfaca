"""`optimize_policy` beside backpropagation through time. See docs/control.md.

`python benchmarks/control.py` runs the race and draws out/control.png. `--seeds` instead gives the
gaps at 200,000 steps for five seeds, and with `--units` in other units. Names select problems.
"""

import argparse
import json
import time
import warnings
from pathlib import Path

import backpropagation
import jax
import jax.numpy as jnp
import numpy as np
from held_out import HELD_OUT
from textbook import PROBLEMS

import gym_dtd
from gym_dtd.network import Network

OURS, THEIRS = "optimize_policy", "backpropagation"
BUDGETS = (3_000, 6_000, 12_000, 24_000, 48_000, 96_000, 200_000)
CHECKPOINTS = 12_000 * 2 ** np.arange(9)
MARK = 1.0


def neural(weights, x):
    return Network(jnp.zeros(x.shape[1]), 1.0, weights[:1], weights[1])(x, jnp)


def solve(problem, score, steps, seed):
    """Return the result, its gap and its CPU seconds, from a new environment that must compile."""
    began = time.process_time()
    with warnings.catch_warnings(action="ignore", category=gym_dtd.ConvergenceWarning):
        result = gym_dtd.optimize_policy(problem.env(), steps=steps, seed=seed)
    seconds = time.process_time() - began
    return result, score((result.policy.hidden, result.policy.last)), seconds


def race(problem):
    """Return rows of steps, seconds and gap for both learners. Each of ours is a whole run."""
    score, ours = problem.scorer(neural), []
    for steps in BUDGETS:
        result, gap, seconds = solve(problem, score, steps, seed=0)
        ours.append((result.steps, seconds, gap))
    score = problem.scorer(backpropagation.actor(problem))
    runs = [([], backpropagation.train(problem, r, 0, CHECKPOINTS)) for r in backpropagation.RATES]
    for _ in CHECKPOINTS:
        for rows, run in runs:
            *spent, weights = next(run)
            rows.append((*spent, score(weights)))
        runs.sort(key=lambda each: each[0][-1][2])
        if runs[0][0][-1][2] <= MARK:  # The first rate to get there is the best.
            del runs[1:]
    return {OURS: ours, THEIRS: runs[0][0]}


def at_mark(rows):
    """Return the steps and seconds of the first row within the mark."""
    return next((tuple(row[:2]) for row in rows if row[2] <= MARK), (np.inf, np.inf))


def report(races):
    print(f"| problem | steps to {MARK:g}% | {THEIRS} | seconds | {THEIRS} |\n{'|---' * 5}|")
    marks = {name: np.array([at_mark(r[OURS]), at_mark(r[THEIRS])]) for name, r in races.items()}
    for name, mark in (marks | {"median": np.median([*marks.values()], axis=0)}).items():
        cells = [f"{steps:,.0f}" for steps in mark[:, 0]] + [f"{s:.1f}" for s in mark[:, 1]]
        print(f"| {name} | {' | '.join(cells).replace('inf', '–')} |")


def draw(races, file):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for column, (axes, label) in enumerate(zip(panels, ("steps", "CPU seconds"), strict=True)):
        for learner, colour in (THEIRS, "tab:orange"), (OURS, "tab:blue"):
            curves = np.array([each[learner] for each in races.values()]).clip(0.03, 1e9)
            for rows in curves:
                axes.loglog(rows[:, column], rows[:, 2], color=colour, alpha=0.25, lw=0.9)
            middle = np.median(curves, axis=0)
            axes.loglog(middle[:, column], middle[:, 2], color=colour, lw=2.5, label=learner)
        axes.axhline(MARK, color="grey", ls=":")
        axes.set(xlabel=label + ", with compiling" * column, ylim=(0.025, 300))
    panels[1].set(xscale="linear", xlim=(0, 10))
    panels[0].set_ylabel("cost above the optimum, %")
    panels[1].legend(title=f"median of {len(races)} problems", frameon=False)
    figure.savefig(file, dpi=110)


def seeds(name, problem, is_in_other_units):
    cells, score = [], None
    for seed in range(5):
        posed = problem.in_other_units(seed) if is_in_other_units else problem
        score = posed.scorer(neural) if is_in_other_units or not score else score
        result, gap, seconds = solve(posed, score, BUDGETS[-1], seed)
        cells.append(f"{gap:.2f}{'' if result.converged else ' (warned)'}")
    print(f"| {name} | {', '.join(cells)} | {seconds:.1f} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", help=f"any of {', '.join(PROBLEMS | HELD_OUT)}")
    parser.add_argument("--seeds", action="store_true")
    parser.add_argument("--units", action="store_true")
    parser.add_argument("--out", type=Path, default=Path("out"))
    options = parser.parse_args()
    options.out.mkdir(exist_ok=True)
    jax.jit(jnp.sin)(0.0)  # JAX's own start-up is timed for neither.
    races = {}
    for name in options.problems or PROBLEMS:
        if options.seeds or options.units:
            seeds(name, (PROBLEMS | HELD_OUT)[name](), options.units)
        else:
            races[name] = race((PROBLEMS | HELD_OUT)[name]())
            (options.out / "control.json").write_text(json.dumps(races))
    if races:
        report(races)
        draw(races, options.out / "control.png")
