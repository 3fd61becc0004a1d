import numpy as np
import pytest
from helpers import rows_of
from scipy.integrate import solve_ivp

import ecotone
from ecotone.scenarios import bauer
from studies.books import claims_of, differing, verdicts


def test_the_verdicts_and_the_error_of_theorem_5_1():
    assert differing(ecotone.reproduce("bauer", "out")) == ["Section 2.4, cases 3 and 4"]
    losses, dt, steps = np.array([[1, 0.5], [0.5, 1]]), 0.1, [np.array([0.4, 0.5])]
    for _ in range(400):
        steps.append((1 + dt) * steps[-1] / (1 + dt * losses @ steps[-1]))  # their (14)
    times = np.linspace(0, 40, 401)
    true = solve_ivp(
        lambda _, u: u * (1 - losses @ u), (0, 40), steps[0], t_eval=times, rtol=1e-11, atol=1e-12
    ).y
    error = float(rows_of("out/bauer/order.csv")[0]["largest error"])
    assert error == pytest.approx(np.abs(true.T - steps).max(), rel=1e-5)


def test_a_higher_capacity_breaks_the_bound_of_theorem_4_3():
    assert verdicts(claims_of(bauer.bounds, changes={"species.u.growth": 1.5})) == ["differs"]


def test_a_scheme_of_order_2_is_not_taken_for_theirs():
    changes = {"method.scheme": "dbdf2", "time.end": 2}
    assert verdicts(claims_of(bauer.order, changes=changes)) == ["differs"]
