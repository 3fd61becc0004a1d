"""Predictions of a well-mixed model for many values of its keys, in the draws' compiled loop."""

from collections.abc import Sequence

import numpy as np

from ecotone.errors import InputError
from ecotone.inputs.parameters import Parameters, table_name
from ecotone.inputs.scenario import Scenario, setup_of
from ecotone.steppers.draws.batch import CompiledBatch, suits
from ecotone.steppers.observed.operator import FLOWS, ObservationOperator, Readings
from ecotone.steppers.observed.predictions import with_tolerance


class Together:
    """Raises InputError where the loop cannot take these keys. `values` are any that run."""

    def __init__(
        self,
        observer: ObservationOperator,
        scenario: Scenario,
        keys: Sequence[str],
        values: np.ndarray,
        tolerance: float,
    ) -> None:
        self.observer, self.keys = observer, keys
        edges = dict.fromkeys(keys, np.array([0, 2 * setup_of(scenario).clock.end]))
        tabled = Parameters(scenario, keys, edges).at(values.tolist())
        if not suits(tabled):
            raise InputError(f"{', '.join(keys)}: each value needs a run of its own")
        self.setup = with_tolerance(tabled, tolerance)
        self.batch = CompiledBatch(self.setup, observer.times)

    def __call__(self, values: np.ndarray, steps: int) -> np.ndarray:
        """(2, runs, rows) from (runs, keys). NaN for a run that fails, or takes more `steps`."""
        observer = self.observer
        tables = {table_name(key): values[:, [k]] for k, key in enumerate(self.keys)}
        integration = self.batch.start(tables, steps)
        shape = len(self.batch.names), len(values), len(observer.times)
        densities, flows = np.empty(shape), {kind: np.empty(shape) for kind in FLOWS}
        for k, (_, u, catch), earlier in observer.moments(integration):
            densities[..., k], flows["yield"][..., k] = u, integration.stepper.yields()
            flows["catch"][..., k], flows["earlier catch"][..., k] = catch, earlier
        found = Readings(densities[..., observer.starts], flows, {})
        predicted = observer.predicted(self.setup, found, tables=tables)
        predicted[:, integration.stepper.left <= 0] = np.nan
        return predicted
