"""Error against seconds: the decoupled schemes of Mohebujjaman et al. beside coupled ones."""

import time
from typing import Any, NamedTuple

import numpy as np

import ecotone
from ecotone.pages.figures import colour, logarithmic
from ecotone.parallel import global_max, world
from ecotone.scenarios.drawing import mesh_of, shown
from ecotone.scenarios.notebook import Notebook

Rows = list[dict[str, Any]]
SPECIES = (2, 3, 10)
_STEPS = (10, 20, 40, 80)
_UNTIMED = 2  # steps, in which a solver orders its matrix and the tuned path loads its forms
_NOISE = 1.25  # a ratio of seconds that another run could well reverse
_REPEATED = 1.0  # seconds: a shorter run is timed again, and the least is kept
_LINES = {"coupled": "o-", "plain": "s--", "tuned": "^:"}


class Way(NamedTuple):
    scheme: str
    order: int
    path: str

    @property
    def label(self) -> str:
        return f"{self.scheme}, {'tuned' if self.path == 'tuned' else 'driver and LU'}"

    def changes(self, step: float) -> dict[str, Any]:
        solver = "auto" if self.path == "tuned" else "lu"
        return {"method.scheme": self.scheme, "method.solver": solver, "time.step": step}


WAYS = [
    Way("coupled-be", 1, "coupled"),
    Way("dbe", 1, "plain"),
    Way("dbe", 1, "tuned"),
    Way("coupled-bdf2", 2, "coupled"),
    Way("dbdf2", 2, "plain"),
    Way("dbdf2", 2, "tuned"),
]


def comparison(book: Notebook) -> None:
    scenario = community(book, SPECIES[0])
    book.blocks += [
        f"The habitat of Test 4 of Mohebujjaman et al., on {mesh_of(scenario)} of degree 2, up to"
        f" t = {scenario.to_dict()['time']['end']}. The error is the largest at any node at the"
        " end, over the largest density, against the adaptive scheme at a tight tolerance on the"
        " same mesh. So it is the error in time alone.",
        f"Seconds leave out set-up and compilation. So the first {_UNTIMED} steps, which hold some"
        " of both, are counted at the mean cost of the others. The coupled schemes take full Newton"
        " steps, and factor the Jacobian for each. They have no tuned path, so the fair comparison"
        " is with the decoupled schemes through the same driver and LU.",
    ]
    found = {count: measure(book, count) for count in SPECIES}
    gains = [judge(book, count, rows) for count, rows in found.items()]
    _draw(book, found)
    book.table("gains", "At equal error", [row for rows in gains for row in rows])
    book.table("cost", "Every run", [row for rows in found.values() for row in rows])


def community(book: Notebook, count: int) -> ecotone.Scenario:
    """Test 4's ranges of diffusion and harvesting, and its total start, shared among `count`."""
    rates = zip(np.geomspace(0.1, 0.01, count), np.linspace(0, 0.002, count), strict=True)
    species = {
        f"u{k}": {"diffusion": float(d), "harvesting": float(mu)}
        | {"growth": "r", "initial": 4.8 / count}
        for k, (d, mu) in enumerate(rates, start=1)
    }
    size = {"domain.cells": 4 if book.quick else 12, "method.degree": 2, "time.end": 1}
    return book.load("harvesting", size | {"species": species, "output.series_every": 1})


def measure(book: Notebook, count: int) -> Rows:
    scenario = community(book, count)
    end = scenario.to_dict()["time"]["end"]
    tight = {"method.scheme": "adaptive", "time.tolerance": 1e-9}
    true = _densities(ecotone.run(scenario.replace(tight)))
    rows, repeats = [], 1 if book.quick else 3
    for way in WAYS:
        if way.path == "tuned":  # some of its loops are compiled only when a later step needs them
            ecotone.run(scenario.replace(way.changes(end / _STEPS[0])))
        # Coupled schemes have the smaller errors, and so span the same range with fewer steps.
        for steps in _STEPS[: -1 if way.path == "coupled" else None]:
            result, seconds = _least(scenario.replace(way.changes(end / steps)), steps, repeats)
            error = float(np.abs(_densities(result) - true).max() / true.max())
            rows.append(
                {"species": count, "method": way.label, "steps": steps}
                | {"error": error, "seconds": seconds}
            )
    return rows


def _densities(result: ecotone.Result) -> np.ndarray:
    return np.array(list(result.fields().values()))


def _least(scenario: ecotone.Scenario, steps: int, repeats: int) -> tuple[ecotone.Result, float]:
    tries: list[float] = []
    while len(tries) < repeats and sum(tries) < _REPEATED:
        result, seconds = _timed(scenario, steps)
        tries.append(seconds)
    return result, min(tries)


def _timed(scenario: ecotone.Scenario, steps: int) -> tuple[ecotone.Result, float]:
    step, clock = scenario.to_dict()["time"]["step"], dict[int, float]()

    def note(t: float, _: float) -> None:
        clock.setdefault(round(t / step), time.perf_counter())

    # A run reports its progress wherever it takes a snapshot.
    result = ecotone.run(scenario.replace({"output.fields_at": _UNTIMED * step}), progress=note)
    seconds = (clock[steps] - clock[_UNTIMED]) * steps / (steps - _UNTIMED)
    return result, float(global_max(world(), seconds))  # so that all ranks repeat alike


def _curve(rows: Rows, way: Way) -> np.ndarray:
    """Steps, errors and seconds."""
    own = (row for row in rows if row["method"] == way.label)
    return np.transpose([(row["steps"], row["error"], row["seconds"]) for row in own])


def _seconds_for(error: float, curve: np.ndarray) -> float:
    """Between the two nearest runs, on logarithmic axes."""
    _, errors, seconds = np.log(curve[:, np.argsort(curve[1])])
    return float(np.exp(np.interp(np.log(error), errors, seconds)))


def judge(book: Notebook, count: int, rows: Rows) -> Rows:
    """Writes the claims for one number of species. Returns the seconds at equal error."""
    gains = []
    for order in (1, 2):
        ways = [way for way in WAYS if way.order == order]
        curves = [_curve(rows, way) for way in ways]
        coupled, plain, _ = ways
        rates = [np.log(e[-2] / e[-1]) / np.log(n[-1] / n[-2]) for n, e, _ in curves]
        last = curves[0].shape[1] - 1  # of the step counts that all have taken
        book.claim(
            f"{count} species, order {order}",
            f"Decoupling keeps the order: {plain.scheme} has that of {coupled.scheme}.",
            f"Coupled, decoupled and tuned, the orders are {shown(rates, 3)}. With"
            f" {curves[0][0, last]:.0f} steps each, the decoupled error is"
            f" {curves[1][1, last] / curves[0][1, last]:.3g} times the coupled.",
            np.allclose(rates, order, atol=0.2),
        )
        error = max(curve[1].min() for curve in curves)  # the least that all three have reached
        result, said = f"{count} species, cost of {plain.scheme}", "Decoupling saves time."
        if error > min(curve[1].max() for curve in curves):
            book.claim(result, said, "Their ranges of error do not overlap.", False)
            continue
        slow, lu, tuned = (_seconds_for(error, curve) for curve in curves)
        book.claim(
            result,
            said,
            f"For an error of {error:.2g}, {coupled.scheme} takes {slow / lu:.3g} times as long as"
            f" {plain.scheme} through the same driver, and {slow / tuned:.3g} times as long as its"
            " tuned path."
            + " The first is within the noise of a timing."
            * (1 / _NOISE < slow / lu < _NOISE),
            lu < slow,
        )
        gains.append(
            {"species": count, "order": order, "error": float(error), "seconds, coupled": slow}
            | {"seconds, decoupled": lu, "seconds, decoupled and tuned": tuned}
        )
    return gains


def _draw(book: Notebook, found: dict[int, Rows]) -> None:
    caption = "Error against seconds. Lower and further left is better."
    with book.picture("cost", caption, len(found), size=(4.0, 4.0)) as axes:
        for each, (count, rows) in zip(axes, found.items(), strict=True):
            for way in WAYS:
                _, errors, seconds = _curve(rows, way)
                style = {"color": colour(way.order - 1), "label": way.label}
                each.plot(seconds, errors, _LINES[way.path], ms=4, **style)
            logarithmic(each, "xy")
            each.set(title=f"{count} species", xlabel="seconds", ylabel="relative error")
        axes[0].figure.legend(
            *axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=2
        )
