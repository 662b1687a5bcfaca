"""The Newton actor-critic, apart from any environment: it makes a plan, and is given the paths."""

import math

import numpy as np

from gym_dtd._checks import Array
from gym_dtd.agents.control.guard import Guard, tally
from gym_dtd.agents.control.newton import Knowledge, Report, newton_round
from gym_dtd.agents.control.paths import Actor, Paths, Plan
from gym_dtd.agents.control.settings import Settings
from gym_dtd.agents.control.start import Start, Trial
from gym_dtd.agents.control.verdict import Evidence
from gym_dtd.network import constant_network
from gym_dtd.policies import Policy

_FEWEST_STEPS = 64
_FEWEST_RUNS = 4  # For a comparison of two designs.
_LONGEST_PATH = 2000  # At first. A policy must stay able to get going from the start.
_MOST_ENTRIES = 2**25  # Of a round's Jacobians: 256 MB.


class Learner:
    """Finds a stabilising linear policy, and then takes Newton steps under a guard.

    No schedule depends on the budget, so learning can stop at any round and go on later.
    """

    def __init__(
        self,
        size: int,
        bounds: tuple[Array, Array],
        start: Policy | None,
        settings: Settings,
        rng: np.random.Generator,
    ) -> None:
        low, high = bounds
        nothing = np.clip(0, low, high) * (start is None)
        # Nothing is known yet of the actions' units. The first design replaces this guess.
        noise = np.diag(np.where(np.isfinite(high - low), (high - low) / 20, 1.0))
        network = constant_network(nothing, size, settings.widths, rng)
        self.given, self.settings, self.rng = Actor(network, noise, start, low, high), settings, rng
        self.search: Start | None = Start(network, noise)
        self.known: Knowledge | None = None
        self.guard, self.restart = Guard(), True
        self.anchors = np.empty((0, size))
        self.evidence: list[Evidence] = []
        coordinates = size + len(low)
        self.longest_round = max(
            min(settings.longest_round, _MOST_ENTRIES // coordinates**2), 2 * coordinates
        )
        self.shortest_round = min(
            max(_FEWEST_STEPS, settings.steps_per_coordinate * coordinates), self.longest_round
        )

    @property
    def best(self) -> Actor:
        """The actor to use, if learning stops now."""
        if self.known:
            return self.given._replace(network=self.known.average, noise=self.known.noise)
        if self.search and self.search.best:
            return self.given._replace(network=self.search.best.network, noise=self.search.noise)
        return self.given

    def plan(self, lanes: int) -> Plan:
        """Return the next round for this many lanes."""
        least, most = self.shortest_round, self.longest_round
        if search := self.search:
            runs = math.ceil(max(least / search.horizon, _FEWEST_RUNS) / lanes)
            actor = self.given._replace(network=search.network, noise=search.noise)
            return Plan(actor, runs * search.horizon, search.horizon, restart=True)
        assert self.known
        steps = min(max(least, self.settings.round_share * self.known.steps), most)
        # The returns need a stretch of path, or they would lean on the critic alone.
        length = max(math.ceil(steps / lanes), min(max(most // lanes, 8), 32))
        actor = self.given._replace(network=self.known.network, noise=self.known.noise)
        return Plan(actor, length, _LONGEST_PATH + self.known.steps // (2 * lanes), self.restart)

    def update(self, paths: Paths | None) -> Report | None:
        """Learn from the paths of the plan, which are ``None`` if they diverged.

        Return the report of the Newton step, if one was taken.
        """
        if self.search:
            self.search = search = self.search.after(paths, self.given, self.settings)
            if search.is_done and search.best:
                self.begin(search.best, search.noise)
            return None
        assert self.known
        self.guard, earlier = self.guard.after(self.known, paths, self.settings.jump)
        self.restart = earlier is not None
        if earlier or paths is None:
            self.known = earlier
            return None
        added = np.vdot(self.known.noise @ self.known.model.q_uu, self.known.noise) / 2
        self.known, report = newton_round(
            self.known, self.given, paths, self.anchors, self.guard.caution, self.settings, self.rng
        )
        ends = paths.age[paths.terminated]
        self.evidence.append(Evidence(report, tally(paths), self.known.model.scale, added, ends))
        pool = np.vstack([paths.rows(paths.x), self.anchors])
        count = min(self.settings.anchors, self.known.steps // 3)
        self.anchors = pool[self.rng.permutation(len(pool))[:count]]
        return report

    def begin(self, trial: Trial, noise: Array) -> None:
        """Start the Newton steps from the winner of the search."""
        network, (model, centre, spread, *_) = trial.network, trial.design
        seen = len(network.centre)
        # The hidden units have no weight yet, so they can be moved to where the states are.
        network = network.in_units(centre[:seen], spread[:seen])._replace(hidden=network.hidden)
        critic = np.zeros((len(network.last) + len(centre) - seen, len(centre)))
        momentum = tuple(map(np.zeros_like, network.hidden))
        self.search, self.anchors = None, np.empty((0, len(centre)))
        self.known = Knowledge(
            *(network, noise, network, critic, model, centre, spread, momentum),
            *(np.zeros_like(network.last), np.zeros(len(noise))),
        )
