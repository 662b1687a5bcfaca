"""``gym-dtd improve``."""

import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from gym_dtd._checks import UnstableError
from gym_dtd.agents.control.iteration import Result, policy_iteration
from gym_dtd.cli import output
from gym_dtd.cli.options import Options, energy_weight, given, refuse, simulation
from gym_dtd.envs.speed_scaling import SpeedScalingModel
from gym_dtd.exact import exact_cost, exact_optimum
from gym_dtd.experiments.speed_table import speed_table, write_csv
from gym_dtd.experiments.workload import Workload
from gym_dtd.policies import Policy

_TRACE_OPTIONS = (
    "column", "period", "time_column", "time_unit", "date_order", "decimal", "encoding", "missing"
)  # fmt: skip
_SIMULATION_OPTIONS = (
    "env", "arrivals", "epsilon", "gain", "policy", "critic", "gamma", "lam", "steps"
)  # fmt: skip
_NAMES = {
    "learned": "learned",
    "serve_all": "serve all",
    "constant_speed": "constant speed",
    "sqrt_policy": "SqrtPolicy(0.5)",
}


def run(options: Options) -> bool:
    """Run the command, and return whether it ran to its end."""
    if options["trace"] is None:
        refuse(options, _TRACE_OPTIONS, "applies only with --trace")
        summary = _on_simulation(options)
    else:
        refuse(options, _SIMULATION_OPTIONS, "does not apply with --trace")
        summary = _on_trace(options)
    summary.setdefault("interrupted", len(summary["history"]) <= options["iterations"])
    output.report(summary, options["out"], "improve", options["json"])
    return not summary["interrupted"]


def _iterate(learn: Callable[..., Result], iterations: int) -> Result:
    """Run the loop with a progress bar. Ctrl-C ends it with the result so far."""
    latest: list[Result] = []
    with output.progress_bar() as bar:
        task = bar.add_task("starting", total=iterations)

        def show(result: Result) -> None:
            latest[:] = [result]
            done, cost = len(result.history) - 1, result.history[-1].cost
            bar.update(task, completed=done, description=f"cost {cost:.4f}")

        try:
            return learn(iterations=iterations, callback=show)
        except KeyboardInterrupt:
            if not latest:
                raise
    output.note("Interrupted. The best policy so far is kept.")
    return latest[0]


def _on_simulation(options: Options) -> dict[str, Any]:
    env, start, basis, critic, gamma, title = simulation(options)
    env.model.require_stable(start, gamma)
    output.prepare(options["out"])
    settings = {"seed": options["seed"], "gamma": gamma, "critic": critic}
    learn = functools.partial(policy_iteration, env, start, basis, **settings)
    result = _iterate(functools.partial(learn, **given(options, ["steps"])), options["iterations"])
    model, folder, size = env.model, options["out"], env.model.scale
    if folder and isinstance(model, SpeedScalingModel):
        _save_speeds(folder, result.policy, model.max_speed, 1.0, size)
    elif folder:
        result.policy.save(folder / "policy.npz")

    summary: dict[str, Any] = {"cost": result.best.cost, "exact_cost": None, "optimal_cost": None}
    levels, policies = {}, {"learned": result.policy, "start": start}
    try:
        optimum = exact_optimum(env, gamma=gamma)
        levels["optimal"], policies["optimal"] = optimum
        summary["optimal_cost"] = optimum.cost
        summary["exact_cost"] = exact_cost(env, result.policy, gamma=gamma)
    except UnstableError as error:
        warnings.warn(f"No exact cost to compare with. {error}", RuntimeWarning, stacklevel=1)
    except KeyboardInterrupt:
        output.note("Interrupted. The policy is kept, without its exact cost.")
        summary["interrupted"] = True
    summary["history"] = [
        {"cost": entry.cost, "interval": [*map(float, entry.interval)]} for entry in result.history
    ]
    kind = "average cost" if gamma == 1 else f"cost discounted by {gamma:g}"
    if folder:
        is_queue = isinstance(model, SpeedScalingModel)
        x = np.linspace(0 if is_queue else -size, size, 400)[:, None]
        limit = np.minimum(x, model.action_high) if is_queue else np.inf
        curves = {name: np.minimum(policy(x), limit) for name, policy in policies.items()}
        labels = (kind, "workload", "speed") if is_queue else (kind, "state", "action")
        _draw(folder, result, levels, x, curves, title=title, labels=labels, error_bars=True)
    if not options["json"]:
        print(title)
        rows = [
            [k, f"{entry.cost:.4f}", f"± {entry.interval.high - entry.cost:.4f}"]
            + [f"{entry.cost / level - 1:+.2%}" for level in levels.values() if level]
            for k, entry in enumerate(result.history)
        ]
        output.table(["iteration", kind, "95%", "above optimum"][: len(rows[0])], rows, 0)
        if summary["exact_cost"] is not None:
            print(f"Exact cost of the learned policy: {summary['exact_cost']:.4f}")
            print(f"Optimal cost: {summary['optimal_cost']:.4f}")
    return summary


def _on_trace(options: Options) -> dict[str, Any]:
    from gym_dtd.traces import read_trace
    from gym_dtd.traces.wording import quote

    trace = read_trace(options["trace"], **given(options, _TRACE_OPTIONS))
    for text in trace.notes:
        output.note(f"Note: {text}")
    weight = energy_weight(options)
    workload, folder = Workload(trace.work, weight, options["max_speed"]), options["out"]
    output.prepare(folder)
    baselines = workload.baselines
    result = _iterate(workload.learn, options["iterations"])
    learned = workload.try_out(result.policy)
    trials = {"learned": learned} | baselines
    notes = list(trace.notes)
    if (unserved := learned.held_out.unserved) > 0.1:
        notes.append(
            f"The learned policy ends the held-out part with {unserved:.0%} of its work unserved, "
            "so its cost there understates the long run. Use a longer trace, a higher --max-speed "
            "or a lower --energy-weight."
        )
        output.note(f"Note: {notes[-1]}")
    title = f"Column {quote(trace.column)}, energy weight {weight:g}"
    if folder:
        cap, unit, largest = workload.max_speed, workload.unit, learned.training.largest
        _save_speeds(folder, result.policy, cap, unit, largest)
        x = unit * np.linspace(0, min(largest, 20), 400)[:, None]
        curves = {_NAMES[name]: speed_table(t.policy, cap, unit)(x) for name, t in trials.items()}
        levels = {_NAMES[name]: trial.training.cost for name, trial in baselines.items()}
        labels = ("cost on the training part", "workload", "speed (work per period)")
        _draw(folder, result, levels, x, curves, title=title, labels=labels, error_bars=False)
    if not options["json"]:
        print(f"{title}: {len(trace.work):,} periods, total work {trace.work.sum():,.10g}")
        print(f"Costs are per period, with the mean work of {workload.unit:,.6g} as the unit.")
        rows = [(k, f"{entry.cost:.4f}") for k, entry in enumerate(result.history)]
        output.table(["iteration", "training cost"], rows, 0)
        costs = [
            (_NAMES[name], f"{trial.training.cost:.4f}", f"{trial.held_out.cost:.4f}")
            for name, trial in trials.items()
        ]
        output.table(["policy", "training cost", "held-out cost"], costs)
    return {
        "column": trace.column,
        "periods": len(trace.work),
        "training_periods": workload.training_periods,
        "missing_periods": trace.missing_periods,
        "total_work": float(trace.work.sum()),
        "work_unit": workload.unit,
        "energy_weight": weight,
        "held_out": {name: trial.held_out.cost for name, trial in trials.items()},
        "training": {name: trial.training.cost for name, trial in trials.items()},
        "history": [{"cost": entry.cost} for entry in result.history],
        "notes": notes,
    }


def _save_speeds(folder: Path, policy: Policy, cap: float, unit: float, largest: float) -> None:
    table = speed_table(policy, cap, unit)
    table.save(folder / "policy.npz")
    write_csv(folder / "policy.csv", table, 10 * unit * max(largest, 10))


def _draw(folder: Path, *arguments: Any, **keywords: Any) -> None:
    from gym_dtd.experiments import plots

    plots.save(plots.improvement(*arguments, **keywords), folder / "improve.png")
