"""fitted.toml: the scenario at the estimates, with their joint uncertainty under [uncertain]."""

import re
from collections.abc import Sequence

import numpy as np

from ecotone.inputs.scenario import Scenario, load, setup_of
from ecotone.questions.fitting.estimate import Estimate
from ecotone.questions.fitting.profiles import Z

_NAMED = ("species", "parameters", "uncertain", "maps", "tables", "regions")
_LOPSIDED = 1.5  # a spread that has to grow by this factor is worth a warning


def fitted_scenario(
    estimate: Estimate, plausible: Sequence[Sequence[float]]
) -> tuple[Scenario, list[str]]:
    """`plausible` has, for each quantity, values that the data allow. Names the lopsided ones.

    The distribution is normal in the values or their logarithms. It starts from the standard
    errors, and is stretched until its middle 95% holds every plausible value.
    """
    unknowns, count = estimate.trials.unknowns, len(estimate.trial.x)
    values, low, high = estimate.values[:count], unknowns.low, unknowns.high
    lowest = np.array([min([v, *each]) for v, each in zip(values, plausible, strict=False)])
    logged = (low > 0) | ((low == 0) & (estimate.errors[:count] < values) & (lowest > values / 100))
    per_x = unknowns.derivatives(estimate.trial.x) / np.where(logged, values, 1)
    # What the data leave free spreads over its range, and no further.
    widths = np.maximum(high - low, abs(values))
    widths[logged] = np.maximum(
        1, np.log(high[logged] / np.where(low > 0, low, values)[logged]) / 2
    )
    _, sizes, directions = np.linalg.svd(estimate.root / per_x * widths, full_matrices=False)
    spread = widths[:, None] * directions.T / np.maximum(sizes, 1)
    covariance, lopsided = spread @ spread.T, []
    for k, (name, others) in enumerate(zip(unknowns.names, plausible, strict=True)):
        value, gradient = estimate.values[k], estimate.gradients[k] / per_x
        far = np.abs(np.subtract(others, value))
        if logged[k] if k < count else min([value, *others]) > 0:
            far = np.abs(np.log(np.divide(others, value))) * value
        needed = (far.max(initial=0) / Z) ** 2
        along = covariance @ gradient
        if needed > (variance := gradient @ along) > 0:
            covariance = covariance + (needed / variance - 1) / variance * np.outer(along, along)
        lopsided += [name] * bool(needed > (_LOPSIDED * estimate.errors[k]) ** 2)
    sds = np.sqrt(np.diag(covariance))
    correlations = np.clip(covariance / np.outer(sds, sds), -1, 1)
    scenario, names, changes = unknowns.scenario_at(estimate.trial.x), list[str](), {}
    tables = scenario.to_dict()
    for k, path in enumerate(unknowns.paths):
        table, _, name = path.partition(".")
        if table != "parameters":
            name = re.sub(r"\W", "_", name if name[0].isalpha() else path)[:60]
            while name in names or any(name in tables.get(each, ()) for each in _NAMED):
                name += "_"
            changes[path] = name
        tables.setdefault("parameters", {})[name] = float(values[k])
        entry = {"lognormal" if logged[k] else "normal": [float(values[k]), float(sds[k])]}
        links = {"with": dict(zip(names, correlations[k].tolist(), strict=False))}
        tables.setdefault("uncertain", {})[name] = entry | links if names else entry
        names.append(name)
    if estimate.trials.tolerance < setup_of(scenario).clock.tolerance:
        tables["time"]["tolerance"] = estimate.trials.tolerance
    return load(tables, changes), lopsided
