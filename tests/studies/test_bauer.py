import numpy as np
import pytest
from scipy.integrate import solve_ivp

from ecotone.scenarios import bauer
from studies.books import claims_of, notebook, verdicts


def test_the_error_of_theorem_5_1():
    book = notebook()
    error = bauer.order(book)[0]["largest error"]
    assert book.claims[0]["verdict"] == "agrees"
    losses, dt, steps = np.array([[1, 0.5], [0.5, 1]]), 0.1, [np.array([0.4, 0.5])]
    for _ in range(100):
        steps.append((1 + dt) * steps[-1] / (1 + dt * losses @ steps[-1]))  # their (14)
    times = np.linspace(0, 10, 101)
    true = solve_ivp(
        lambda _, u: u * (1 - losses @ u), (0, 10), steps[0], t_eval=times, rtol=1e-11, atol=1e-12
    ).y
    assert error == pytest.approx(np.abs(true.T - steps).max(), rel=1e-5)


@pytest.mark.parametrize(("growth", "verdict"), [(1, "agrees"), (1.5, "differs")])
def test_the_bound_of_theorem_4_3_is_for_a_capacity_of_1(growth, verdict):
    assert verdicts(claims_of(bauer.bounds, changes={"species.u.growth": growth})) == [verdict]


def test_a_scheme_of_order_2_is_not_taken_for_theirs():
    changes = {"method.scheme": "dbdf2", "time.end": 2}
    assert verdicts(claims_of(bauer.order, changes=changes)) == ["differs"]
