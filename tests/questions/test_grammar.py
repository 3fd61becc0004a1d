"""`run`, `analyse` and `optimise` on models that nobody chose, against SciPy."""

import collections
from itertools import product

import numpy as np
import pytest
from grammar import draw
from helpers import in_full

import ecotone

LEVELS = 1e-4, 0.03, 0.3, 1, 4  # of the starts from which SciPy looks for other ends
EFFORTS = np.geomspace(0.003, 3, 28)


def check_run(model, scenario):
    series = ecotone.run(scenario).series
    times = series["t"] / model.units["t"]
    logs, catch = model.follow(np.array([model.start]).T, np.array([model.effort]), times, 1e-11)
    rows = slice(bool(model.river), None)  # at the start, a river's lethal end is not yet empty
    for name, truth in zip(model.reactions, np.exp(logs[rows, :, 0]).T, strict=True):
        ours = series[f"{name.upper()}_mean"][rows] / model.units[name]
        np.testing.assert_allclose(ours, truth, rtol=1e-3 if model.river else 1e-4, atol=1e-100)
    caught = series[f"{model.fished.upper()}_catch"][-1] / model.units[model.fished]
    assert caught == pytest.approx(catch[-1, 0], rel=0.02 if model.river else 1e-4, abs=1e-7)
    return "right"


def check_analyse(model, scenario):
    answer = ecotone.analyse(scenario)
    if answer["outcome"] == "undecided":
        return "undecided"
    names = list(model.reactions)
    if model.river and not any(word in model.reactions["u"] for word in ("**", "u/(u")):
        rate = answer["persistence"]["U"] * model.units["t"]
        assert rate == pytest.approx(model.river_rate(), abs=1e-6)
    # Each end that Ecotone names is tried too, from its mean densities.
    named = [
        [e["densities"][n.upper()] / model.units[n] or 1e-9 for n in names] for e in answer["ends"]
    ]
    starts = [model.start, *product(LEVELS, repeat=len(names)), *named]
    own, *others = model.fates(starts, [model.effort] * len(starts))[0]
    ours = {tuple(end["survivors"]) for end in answer["ends"]}
    assert own in (None, answer["from_start"]["survivors"])
    theirs = {tuple(left) for left in (own, *others) if left is not None}
    assert theirs <= ours
    assert theirs == ours or None in others
    assert (answer["outcome"] == "depends on the start") == (len(ours) > 1)
    return "right" if own is not None else "beyond SciPy's patience"


def check_optimise(model, scenario):
    clock, unit = model.units["t"], model.units[model.fished]
    efforts = EFFORTS[:: 3 if model.river else 1].tolist()
    try:
        answer = ecotone.optimise(scenario, {"E": (0, model.widest / clock)})
    except ecotone.InputError as error:
        assert "it is 0 everywhere" in str(error)
        assert (
            max(filter(None, model.fates([model.start] * len(efforts), efforts)[1]), default=0)
            < 1e-6
        )
        return "right"
    if answer["values"] is None:
        return "undecided"
    grid = model.fates([model.start] * len(efforts), efforts)[1]
    (there,) = model.fates([model.start], [answer["values"]["E"] * clock])[1]
    objective = answer["objective"] * clock / unit
    assert max(filter(None, grid), default=0) <= 1.01 * objective + 1e-9
    assert there is None or there == pytest.approx(objective, rel=0.005, abs=1e-8)
    return "right" if there is not None else "beyond SciPy's patience"


def verdicts(seed):
    model = draw(seed)
    scenario = ecotone.load(model.tables())
    return [check(model, scenario) for check in (check_run, check_analyse, check_optimise)]


@pytest.mark.filterwarnings("ignore:domain. the mesh is too coarse")
@pytest.mark.parametrize(
    "seeds",
    [
        range(6, 12),
        *(in_full(range(k, k + 100)) for k in range(0, 500, 100)),
    ],
    ids=lambda seeds: f"{seeds.start} to {seeds.stop}",
)
def test_no_answer_is_wrong_and_few_are_undecided(seeds):
    found = []
    for seed in seeds:
        print(seed, draw(seed))
        found.append(verdicts(seed))
    print(*map(collections.Counter, zip(*found, strict=True)))
    assert sum("undecided" in each for each in found) <= max(1, 0.05 * len(seeds))
