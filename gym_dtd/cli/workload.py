"""``gym-dtd improve --trace``."""

from pathlib import Path
from typing import Any

import numpy as np

from gym_dtd.cli import output
from gym_dtd.cli.options import Options, energy_weight, stock_settings
from gym_dtd.cli.reading import read, remembered
from gym_dtd.envs.context import Context
from gym_dtd.experiments.recordings import Queue, Rule, Stock
from gym_dtd.experiments.speed_table import save_speeds, speed_table
from gym_dtd.experiments.workload import LEARNERS, Workload
from gym_dtd.traces.wording import quote


def run(options: Options) -> dict[str, Any]:
    """Study the trace, write and print the results, and return them."""
    trace, is_stock = read(options["trace"], options), options["env"] == "lost-sales"
    settings = stock_settings(options) if is_stock else {"energy_weight": energy_weight(options)}
    common = {name: options[name] for name in ("iterations", "seed")}
    common |= {} if is_stock else {"max_speed": options["max_speed"]}
    workload = Workload(Stock if is_stock else Queue, trace.work, trace.times, **settings, **common)
    output.prepare(folder := options["out"])
    history, is_interrupted = _study(workload)

    trials, recommended, saving = workload.trials, workload.recommended, workload.saving()
    costs = {name: trial.cost for name, trial in trials.items()}
    served = {name: workload.held_out.served(trial.held_out) for name, trial in trials.items()}
    seasons = [trial.rule.context.season for trial in trials.values()]
    folds = {name: evidence.folds for name, evidence in workload.validation.items()}
    summary = {
        "column": trace.column,
        "periods": len(trace.work),
        "training_periods": workload.training_periods,
        "missing_periods": trace.missing_periods,
        "total_work": float(trace.work.sum()),
        "work_unit": workload.unit,
        **settings,
        "season": max(seasons) if max(seasons) > 1 else None,
        "recommended": recommended,
        "saving": saving._asdict(),
        "held_out": costs
        | {"recommended": costs[recommended], "hindsight": workload.held_out.hindsight()},
        "served": served,
        "training": {name: trial.training_cost for name, trial in trials.items()},
        "validation": {name: float(each.mean()) for name, each in folds.items() if each.size},
        "history": [{"cost": entry.cost} for entry in history],
        "interrupted": is_interrupted,
    }
    notes = _notes(summary, is_stock)
    for text in notes:
        output.note(f"Note: {text}")
    title = f"Column {quote(trace.column)}, {output.describe(settings)}"
    if folder:
        workload.controller(remembered(options, trace)).save(folder / "controller.npz")
        workload.write_replay(folder / "replay.csv")
        _save_figure_and_table(folder, workload, summary, title)
    if not options["json"]:
        _print(summary, title)
    return summary | {"notes": [*trace.notes, *notes]}


def _study(workload: Workload) -> tuple[list[Any], bool]:
    """Try out every policy. Return policy iteration's history, and whether Ctrl-C was hit."""
    training, history = workload.training, []
    for name in training.baselines:
        workload.try_out(name)
        workload.validate(name)
    if isinstance(training, Queue):
        result = output.iterate(training.iterate, training.iterations)
        workload.try_out("learned", Rule(result.policy, Context(1)))
        if len(history := result.history) <= training.iterations:
            return history, True
    try:
        with output.progress_bar() as bar:
            for name in bar.track(LEARNERS, description="learning and validating"):
                if name not in workload.trials:
                    workload.try_out(name)
                workload.validate(name)
    except KeyboardInterrupt:
        output.note("Interrupted. The recommendation is among the policies validated so far.")
        return history, True
    return history, False


def _notes(summary: dict[str, Any], is_stock: bool) -> list[str]:
    notes, recommended, saving = [], summary["recommended"], summary["saving"]
    if saving["mean"] < 0:
        costs = summary["held_out"]
        notes.append(
            f"The recommended policy, {recommended}, loses on the held-out part: it costs "
            f"{costs[recommended]:.4g}, and {saving['over']} {costs[saving['over']]:.4g}. "
            + (
                "That is more than chance, so the load may have changed. Train on more recent data."
                if saving["interval"][1] < 0
                else "That is within chance."
            )
        )
    name = min(recommended, "learned", key=lambda name: summary["served"].get(name, 1))
    if not is_stock and (unserved := 1 - summary["served"][name]) > 0.1:
        notes.append(
            f"The {name} policy ends the held-out part with {unserved:.0%} of its work unserved, "
            "so its cost there understates the long run. Use a longer trace, a higher --max-speed "
            "or a lower --energy-weight."
        )
    return notes


def _print(summary: dict[str, Any], title: str) -> None:
    print(f"{title}: {summary['periods']:,} periods, total work {summary['total_work']:,.10g}")
    print(f"Costs are per period, with the mean work of {summary['work_unit']:,.6g} as the unit.")
    if summary["season"]:
        print(f"The load repeats every {summary['season']:,} periods.")
    if history := summary["history"]:
        steps = [(k, f"{entry['cost']:.4f}") for k, entry in enumerate(history)]
        output.table(["iteration", "training cost"], steps, 0)
    parts = [summary[part] for part in ("training", "validation", "held_out")]
    rows = [
        [name, *(f"{part[name]:.4f}" if name in part else "" for part in parts), f"{share:.1%}"]
        for name, share in summary["served"].items()
    ]
    rows.append(["hindsight", "", "", f"{summary['held_out']['hindsight']:.4f}", ""])
    output.table(["policy", "training cost", "in the folds", "held-out cost", "served"], rows)
    recommended, (over, mean, (low, high)) = summary["recommended"], summary["saving"].values()
    verdict = f"it saves {mean:.4f} over {over} (95% interval {low:.4f} to {high:.4f})"
    verdict = "it is the best baseline" if over == recommended else verdict
    print(f"Recommended: {recommended}. On the held-out part {verdict}.")


def _save_figure_and_table(
    folder: Path, workload: Workload, summary: dict[str, Any], title: str
) -> None:
    from gym_dtd.experiments import plots

    curves, unit, training = {}, workload.unit, workload.training
    if isinstance(training, Queue):
        learned = workload.trials["learned"]
        save_speeds(folder, learned.rule.policy, training.cap, unit, learned.largest)
        x = unit * np.linspace(0, min(learned.largest, 20), 400)[:, None]
        for name in ("learned", *training.baselines):
            curves[name] = x, speed_table(workload.trials[name].rule.policy, training.cap, unit)(x)
    figure = plots.workload(
        summary["held_out"],
        summary["recommended"],
        curves,
        np.arange(workload.training_periods, len(workload.work)),
        workload.work[workload.training_periods :],
        workload.actions(),
        title=title,
        action="speed" if curves else "order",
        season=summary["season"] or 1,
    )
    plots.save(figure, folder / "improve.png")
