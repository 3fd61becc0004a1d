"""`optimise`: the best harvest, or the safest coexistence."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import NonlinearConstraint, minimize
from scipy.stats import qmc

from ecotone.errors import ComputationError, InputError, suggest
from ecotone.longrun.community import community
from ecotone.parallel import Comm, agreed, on_root, world
from ecotone.questions.forward import measured_invasion, run_averages
from ecotone.questions.threshold import checked_range, required_invasion
from ecotone.results.folder import PathLike
from ecotone.results.shared import claimed
from ecotone.scenario.scenario import Scenario, ScenarioLike, load, setup_of
from ecotone.scenario.values import Setup

_GOALS = ("yield", "coexistence")


class _Trial(NamedTuple):
    scores: np.ndarray  # the objective is the smallest
    margins: np.ndarray  # over the floor, relative to it

    @property
    def merit(self) -> tuple[float, float]:
        return min(0.0, self.margins.min(initial=0) + 1e-5), float(self.scores.min())


def optimise(
    scenario: ScenarioLike,
    vary: Mapping[str, Sequence[float]],
    maximise: str = "yield",
    *,
    floor: float | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    comm: Comm | None = None,
) -> dict[str, Any]:
    """The best values of the keys in `vary`, each between (low, high): optimum.json's content.

    `floor` keeps every species' mean density above it, all through the season.
    """
    comm, goal = world(comm), maximise.lower()
    scenario = on_root(comm, lambda: load(scenario))
    if goal not in _GOALS:
        raise InputError(f"--maximise: '{maximise}' is not a goal; {suggest(maximise, _GOALS)}")
    if not vary:
        raise InputError("--vary: give at least one key, like --vary species.trout.effort=0:1")
    if floor is not None and not (goal == "yield" and 0 < floor < np.inf):
        raise InputError("--floor: give a density above 0, with --maximise yield")
    search = _Search(scenario, vary, goal, floor, comm)
    with claimed(comm, out, "optimise", ["optimum.json", "optimum.png"], overwrite) as folder:
        answer = search.answer(search.best())
        with agreed(comm):
            if folder:
                from ecotone.questions.figures import draw_optimum

                folder.write_json("optimum.json", answer)
                draw_optimum(folder, answer)
    return answer


class _Search:
    """Over the unit box. Every rank takes the same decisions from the same numbers."""

    def __init__(
        self,
        scenario: Scenario,
        vary: Mapping[str, Sequence[float]],
        goal: str,
        floor: float | None,
        comm: Comm,
    ) -> None:
        self.scenario, self.goal, self.floor, self.comm = scenario, goal, floor, comm
        self.box = {key: checked_range(ends, f"--vary {key}") for key, ends in vary.items()}
        self.trials: dict[tuple[float, ...], _Trial] = {}
        for corner in (0.0, 1.0):
            self.setup([corner] * len(self.box))

    def values(self, point: Sequence[float]) -> dict[str, float]:
        ranges = zip(self.box.items(), point, strict=True)
        return {key: (1 - share) * low + share * high for (key, (low, high)), share in ranges}

    def setup(self, point: Sequence[float]) -> Setup:
        return setup_of(self.scenario.replace(self.values(point)))

    def trial(self, x: np.ndarray) -> _Trial:
        point = tuple(np.clip(x[: len(self.box)], 0, 1).tolist())
        if point not in self.trials:
            setup = self.setup(point)
            with community(setup, self.comm) as found:
                if self.goal == "coexistence":
                    where = ", ".join(f"{k} = {v:g}" for k, v in self.values(point).items())
                    free = [i for i in found.everyone if i not in found.supplied] or [0]
                    scores, margins = [required_invasion(found, i, where) for i in free], []
                else:
                    state = found.long_run(found.everyone)
                    long_run = found.regime.averages(state.fields)
                    if not state.settled:
                        long_run = run_averages(setup, found, state)
                    scores = [long_run["yield"].sum()]
                    margins = list(long_run["lowest"] / self.floor - 1) if self.floor else []
            self.trials[point] = _Trial(*self.comm.bcast((np.array(scores), np.array(margins))))
        return self.trials[point]

    def _leader(self) -> tuple[float, ...]:
        return max(self.trials, key=lambda point: self.trials[point].merit)

    def best(self) -> tuple[float, ...]:
        """A coarse scan of the whole box, then a local search from the best of it."""
        size = len(self.box)
        scan = np.linspace(0, 1, 9)[:, None]
        if size > 1:
            scan = qmc.Sobol(size, scramble=False).random_base2(int(np.ceil(np.log2(4 * size))))
        scale = max(np.abs(self.trial(point).scores).max() for point in scan)
        if scale == 0:
            raise InputError(
                f"--maximise {self.goal}: it is 0 everywhere that was tried; give a species"
                " `effort` or `harvesting`, or narrow --vary to where the species persist"
            )
        start = np.array(self._leader())
        (self._raise_lowest if len(self.trial(start).scores) > 1 else self._climb)(start, scale)
        if self.trials[self._leader()].merit[0] < 0:
            raise ComputationError(
                f"none of the {len(self.trials)} values tried keeps every species above"
                f" {self.floor:g}; lower --floor, or widen --vary"
            )
        return self._leader()

    def _climb(self, start: np.ndarray, scale: float) -> None:
        """Without gradients, since the yield jumps where another species wins."""
        floors = NonlinearConstraint(lambda x: self.trial(x).margins, 0, np.inf)
        minimize(
            lambda x: -self.trial(x).scores[0] / scale,
            start,
            method="COBYQA",
            bounds=[(0, 1)] * len(start),
            constraints=[floors] if self.floor else [],
            options={"initial_tr_radius": 0.06, "final_tr_radius": 1e-4, "maxfev": 60 * len(start)},
        )

    def _raise_lowest(self, start: np.ndarray, scale: float) -> None:
        """The smallest rate has corners. A level that every rate must exceed does not."""
        minimize(
            lambda x: -100 * x[-1],  # steep, so that the first steps run along a shallow ridge
            np.append(start, self.trial(start).scores.min() / scale),
            method="SLSQP",
            bounds=[(0, 1)] * len(start) + [(None, None)],
            constraints={"type": "ineq", "fun": lambda x: self.trial(x).scores / scale - x[-1]},
            options={"eps": 2e-4, "ftol": 1e-3, "maxiter": 25},
        )

    def answer(self, point: tuple[float, ...]) -> dict[str, Any]:
        values, setup, objective = (
            self.values(point),
            self.setup(point),
            self.trials[point].merit[1],
        )
        at = ", ".join(f"{key} = {value:.5g}" for key, value in values.items())
        with community(setup, self.comm) as found:
            if self.goal == "yield":
                run = run_averages(setup, found, found.long_run(found.everyone))
                confirmed, end = float(run["yield"].sum()), float(run["end"])
                details = {
                    k: dict(zip(found.names, run[k].tolist(), strict=True))
                    for k in ("mean", "yield")
                }
                sentence = f"The largest long-run yield is {objective:.5g} per unit time, at {at}."
            else:
                free = [i for i in found.everyone if i not in found.supplied]
                runs = {found.names[i]: measured_invasion(setup, found, i) for i in free}
                confirmed, end = min(runs.values())
                details = {"invasion": {name: rate for name, (rate, _) in runs.items()}}
                sentence = f"The smallest invasion rate is at best {objective:.4g}, at {at}: " + (
                    "every species can invade."
                    if objective > 0
                    else "no values tried let all invade."
                )
        if edges := [key for key, share in zip(values, point, strict=True) if not 0 < share < 1]:
            sentence += f" That is at the edge of the range of {', '.join(edges)}."
        return {
            "maximise": self.goal,
            "values": values,
            "objective": objective,
            "floor": self.floor,
            "forward": {"objective": confirmed, "end": end, **details},
            "tried": [
                {
                    "values": self.values(p),
                    "objective": t.merit[1],
                    "allowed": bool(t.merit[0] == 0),
                }
                for p, t in self.trials.items()
            ],
            "sentence": f"{sentence} A forward run to t = {end:.4g} gives {confirmed:.5g}.",
        }
