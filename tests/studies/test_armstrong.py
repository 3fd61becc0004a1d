import numpy as np
import pytest

import ecotone
from ecotone.scenarios import armstrong
from studies.books import claims_of, verdicts


def fully_implicit(p, q, dx, dt, steps, m, a, b, c):
    """(5)-(6), with mirrored end points, by Picard's iteration."""
    identity = np.eye(len(p))
    second = np.eye(len(p), k=1) + np.eye(len(p), k=-1) - 2 * identity
    second[0, 1] = second[-1, -2] = 2
    old = np.array([p, q])
    for _ in range(steps):
        new = old.copy()
        for _ in range(60):
            for i in (0, 1):
                rate = a[i] - b[i] * new[i] - c[i] * new[1 - i]
                matrix = identity - dt * (m[i] * second / dx**2 + np.diag(rate))
                new[i] = np.linalg.solve(matrix, old[i])
        old = new
    return old


def test_the_studys_implicit_scheme_is_their_5_and_6():
    changes = {"domain.cells": 25, "time.end": 2, "species.q.growth": 0.8}
    changes |= {"species.p.interaction.p": 1.3}
    result = ecotone.run(
        ecotone.load("diffusive-competition", armstrong.IMPLICIT.changes | changes)
    )
    x, order = np.linspace(0, 10, 26), np.argsort(result.points[:, 0])
    p, q = 0.5 + 0.4 * np.cos(np.pi * x / 10), 0.5 - 0.4 * np.cos(np.pi * x / 5)
    expected = fully_implicit(p, q, 0.4, 0.5, 4, (1, 0.5), (1, 0.8), (1.3, 1), (0.5, 0.25))
    found = np.array(list(result.fields().values()))[:, order]
    np.testing.assert_allclose(found, expected, rtol=1e-10)


@pytest.mark.parametrize(
    ("part", "arguments", "changes"),
    [
        (armstrong.any_step, (), {"method.scheme": "imex"}),
        (armstrong.short_steps_only, (), {"method.scheme": "positive"}),
        (armstrong.limits, (armstrong.POSITIVE,), {"time.end": 1, "domain.cells": 10}),
    ],
    ids=["explicit reactions", "no failure at long steps", "too short a run"],
)
def test_the_verdicts_can_differ(part, arguments, changes):
    assert set(verdicts(claims_of(part, *arguments, changes=changes))) == {"differs"}
