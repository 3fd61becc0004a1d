"""fitted.toml: the scenario at the estimates, with their joint uncertainty under [uncertain]."""

import re
import zlib
from typing import Any

import numpy as np

from ecotone.inputs.scenario import Scenario, load, setup_of
from ecotone.questions.fitting.estimate import Estimate
from ecotone.questions.fitting.joint import Normal, Sample

_NAMED = ("species", "parameters", "uncertain", "maps", "tables", "regions")
_ENTRIES, _DIGITS = 1000, 10  # of a sample


def fitted_scenario(estimate: Estimate, joint: Normal | Sample) -> Scenario:
    unknowns = estimate.trials.unknowns
    scenario, names, changes = unknowns.scenario_at(estimate.trial.x), list[str](), {}
    tables, values = scenario.to_dict(), estimate.values[: len(unknowns.keys)].tolist()
    for path, value in zip(unknowns.paths, values, strict=True):
        table, _, name = path.partition(".")
        if table != "parameters":
            name = re.sub(r"\W", "_", name if name[0].isalpha() else path)[:60]
            while name in names or any(name in tables.get(each, ()) for each in _NAMED):
                name += "_"
            changes[path] = name
        tables.setdefault("parameters", {})[name] = value
        names.append(name)
    if estimate.trials.tolerance < setup_of(scenario).clock.tolerance:
        tables["time"]["tolerance"] = estimate.trials.tolerance
    if isinstance(joint, Normal):
        entries = _normal_entries(joint, names, values)
    else:
        entries = _sampled_entries(joint, names, scenario)
    # Last, so that a sample's long lists do not hide the rest.
    tables["uncertain"] = tables.pop("uncertain", {}) | entries
    return load(tables, changes)


def _normal_entries(joint: Normal, names: list[str], values: list[float]) -> dict[str, Any]:
    sds = np.sqrt(joint.covariance.diagonal())
    correlations = np.clip(joint.covariance / np.outer(sds, sds), -1, 1).tolist()
    entries: dict[str, Any] = {}
    for k, name in enumerate(names):
        entries[name] = {"lognormal" if joint.logged[k] else "normal": [values[k], float(sds[k])]}
        if k:
            entries[name]["with"] = dict(zip(names[:k], correlations[k], strict=False))
    return entries


def _sampled_entries(joint: Sample, names: list[str], scenario: Scenario) -> dict[str, Any]:
    """Systematic resampling repeats each value by its weight.

    They are shuffled, so that they are independent of a sample from an earlier fit of other keys.
    """
    earlier = (len(u.sample) for u in setup_of(scenario).uncertain.values() if not u.every)
    count = max(earlier, default=0) or _ENTRIES
    order = np.argsort(joint.values[:, 0], kind="stable")  # this keeps the resampling even
    chosen = order[joint.weights[order].cumsum().searchsorted((np.arange(count) + 0.5) / count)]
    chosen = np.random.default_rng(zlib.crc32(" ".join(names).encode())).permutation(chosen)
    return {
        name: {"sample": [float(f"{value:.{_DIGITS}g}") for value in column]}
        for name, column in zip(names, joint.values[chosen].T.tolist(), strict=True)
    }
