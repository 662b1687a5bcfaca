"""Print the tables and draw the figures of docs/comparison.md from the runs of `comparison.py`.

Run as `python benchmarks/comparison_report.py [RUNS [IMAGES]]`.
"""

import json
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
from comparison import LONG_RUNS, first_at_mark
from control_problems import problems
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

COLOURS = {"GradAC": "#0072B2", "PPO": "#D55E00", "SAC": "#009E73"}
PEERS = ("PPO", "SAC")


def read(folder):
    """Return the runs by problem, algorithm and seed."""
    runs = defaultdict(lambda: defaultdict(dict))
    for file in sorted(folder.glob("*.json")):
        run = json.loads(file.read_text())
        runs[run["problem"]][run["algorithm"]][run["seed"]] = run
    return {name: runs[name] for name in problems() if name in runs}


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|")


def table(*headings):
    print()
    row(*headings)
    print("|---" * len(headings) + "|")


def finals(runs, key):
    return np.array([run["points"][-1][key] for run in runs.values()])


def listed(values, digits):
    return ", ".join(f"{value:.{digits}f}" for value in values)


def seconds_to_mark(problem, runs):
    points = {seed: first_at_mark(problem, run) for seed, run in runs.items()}
    return {seed: point["wall"] if point else np.inf for seed, point in points.items()}


def print_tables(all_runs):
    table("problem", "steps", "mark", "final score by seed", "largest error", "seconds")
    for name, runs in all_runs.items():
        problem, ours = problems()[name], runs["GradAC"]
        scores, error = listed(finals(ours, "score"), 2), f"{finals(ours, 'error').max():.2f}"
        seconds = f"{np.median(finals(ours, 'wall')):.1f}"
        row(problem.title, f"{problem.steps:,}", problem.mark, scores, error, seconds)

    table("problem", "steps", "GradAC's seconds by seed", *PEERS, "ten times faster")
    for name, runs in all_runs.items():
        problem = problems()[name]
        times = {algorithm: seconds_to_mark(problem, runs[algorithm]) for algorithm in COLOURS}
        ours = times["GradAC"]
        points = [first_at_mark(problem, run) for run in runs["GradAC"].values()]
        steps = np.median([point["steps"] if point else np.inf for point in points])
        # A peer that is at the mark when its time runs out, a moment late, has reached it in time.
        wins = sum(all(times[peer].get(s, np.inf) > 10.5 * ours[s] for peer in PEERS) for s in ours)
        peers = [listed(times[peer].values(), 1).replace("inf", "–") for peer in PEERS]
        row(
            problem.title,
            f"{steps:,.0f}",
            listed(ours.values(), 2),
            *peers,
            f"{wins} of {len(ours)}",
        )

    table("problem", "algorithm", "final score by seed", "steps", "seconds")
    for name, runs in all_runs.items():
        for algorithm in COLOURS if name in LONG_RUNS else ():
            first = dict(list(runs[algorithm].items())[:3])
            if not first:
                continue
            steps, seconds = (f"{np.median(finals(first, key)):,.0f}" for key in ("steps", "wall"))
            row(
                problems()[name].title, algorithm, listed(finals(first, "score"), 2), steps, seconds
            )

    every = [run for runs in all_runs.values() for each in runs.values() for run in each.values()]
    shares = [run["points"][-1]["cpu"] / run["points"][-1]["wall"] for run in every]
    print(f"\nCPU time over wall time: median {np.median(shares):.2f}, least {min(shares):.2f}")


def draw(all_runs, names):
    """Plot every seed, against steps in the top row and against seconds in the bottom one."""
    figure = Figure(figsize=(3.1 * len(names) + 0.8, 6), layout="constrained")
    for column, name in zip(figure.subplots(2, len(names), squeeze=False).T, names, strict=True):
        problem = problems()[name]
        for axes, key, unit in zip(column, ("steps", "wall"), ("steps", "seconds"), strict=True):
            for algorithm, colour in COLOURS.items():
                for run in all_runs[name][algorithm].values():
                    # A simulated gap is drawn no lower than its standard error.
                    x, y = np.array(
                        [(p[key], max(p["score"], p["error"])) for p in run["points"]]
                    ).T
                    axes.loglog(x, y.clip(1e-3, 1e6), color=colour, linewidth=1, alpha=0.8)
            axes.axhline(problem.mark, color="black", linestyle=":", linewidth=1)
            ticks = (0.01, 0.1, 1, 10, 100)
            axes.set(xlabel=unit, ylim=(ticks[0], ticks[-1]))
            axes.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
            axes.tick_params(which="minor", labelleft=False, labelbottom=False)
            axes.spines[["top", "right"]].set_visible(False)
        column[0].set_title(problem.title, fontsize="medium")
    figure.supylabel("gap to the optimal cost (%)", fontsize="medium")
    lines = [Line2D([], [], color=colour, label=name) for name, colour in COLOURS.items()]
    lines.append(Line2D([], [], color="black", linestyle=":", label="mark"))
    figure.legend(handles=lines, loc="outside upper center", ncols=4, frameon=False)
    return figure


if __name__ == "__main__":
    folder, images = map(Path, [*sys.argv[1:], *["out/comparison", "out"][len(sys.argv) - 1 :]])
    runs = read(folder)
    print_tables(runs)
    if names := [name for name in LONG_RUNS if name in runs]:
        draw(runs, names).savefig(images / "comparison.png", dpi=110)
