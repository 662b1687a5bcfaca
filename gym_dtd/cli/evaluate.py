"""``gym-dtd evaluate``."""

from gym_dtd.cli import output
from gym_dtd.cli.options import Options, simulation
from gym_dtd.envs.simulation import ModelSimulator

_STRETCH = 2**16


def run(options: Options) -> None:
    """Fit the critic in bounded memory, and print it."""
    problem, steps, folder = simulation(options), options["steps"], options["out"]
    critic = problem.critic(problem.basis, policy=problem.policy)
    problem.env.model.require_stable(problem.policy, 1.0)  # The average cost is reported too.
    output.prepare(folder)
    simulator = ModelSimulator(problem.env.model, [options["seed"]])
    with output.progress_bar() as bar:
        task = bar.add_task("steps", total=steps)
        while critic.steps < steps:
            critic.fit(*simulator.run(problem.policy, min(_STRETCH, steps - critic.steps))[0])
            bar.update(task, completed=critic.steps)
    features = [f"x^{power:g}" for power in problem.basis.powers]
    low, high = critic.average_cost_interval()
    result = {
        "critic": type(critic).__name__,
        "gamma": critic.gamma,
        "lam": critic.lam,
        "steps": steps,
        "features": features,
        "theta": critic.theta.tolist(),
        "stderr": critic.stderr.tolist(),
        "constant": critic.constant,
        "average_cost": critic.average_cost,
        "average_cost_interval": [float(low), float(high)],
    }
    if folder:
        critic.save(folder / "critic.npz")
    if not options["json"]:
        print(f"{problem.title}: {result['critic']}, γ = {critic.gamma:g}, λ = {critic.lam:g}")
        rows = zip(features, critic.theta, critic.stderr, strict=True)
        output.table(
            ["feature", "θ", "standard error"], [(f, f"{t:.4f}", f"{s:.4f}") for f, t, s in rows]
        )
        print(f"Constant κ: {critic.constant:.4f}")
        print(f"Average cost: {critic.average_cost:.4f} (95% interval {low:.4f} to {high:.4f})")
    output.report(result, folder, "evaluate", options["json"])
