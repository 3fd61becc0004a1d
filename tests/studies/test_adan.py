import numpy as np
import pytest
from helpers import rows_of
from scipy.integrate import dblquad

import ecotone
from ecotone.scenarios import adan_theory
from ecotone.scenarios.adan import Experiments
from studies.books import claims_of, differing, notebook, verdicts

COARSE = {"domain.cells": 4}


@pytest.mark.parametrize(("mu", "verdict"), [(0.0009, "differs"), (0.5, "agrees")])
def test_the_threshold_is_the_other_species_harvest(mu, verdict):
    """With equal diffusion the two are then one species, whatever the habitat."""
    changes = {"domain.cells": 2, "mu": mu}
    (claim,) = claims_of(adan_theory.threshold, "Experiment 1", changes=changes).values()
    assert claim["verdict"] == verdict
    assert f"up to ν = {mu}." in claim["computed"]
    # r (mu - nu) and r (1 - nu)
    assert ("-0.599 beside u, and 0.6 alone" in claim["computed"]) == (verdict == "differs")


def test_the_lemmas_integrals_when_diffusion_is_fast():
    """The density is then level, at (1 - μ) ∫ r / ∫ (r / K)."""
    fast = {"species.u.diffusion": 1e4, "mu": 0.25, "domain.cells": 4}
    row = adan_theory.weighted_totals(ecotone.load("varying-growth", fast))[0]

    def weighted(power):
        def integrand(x, y):
            return (1.5 + np.cos(x) * np.cos(y)) * (2.5 + np.sin(x) * np.sin(y)) ** power

        return dblquad(integrand, 0, 1, 0, 1)[0]

    full, level = 0.75 * weighted(1), 0.75 * weighted(0) ** 2 / weighted(-1)
    assert row["r times capacity"] == pytest.approx(full, rel=1e-5)
    assert row["difference"] == pytest.approx(full - level, rel=1e-3)


@pytest.mark.parametrize(
    ("changes", "verdict"), [({}, "agrees"), ({"model.capacity": 2}, "differs")]
)
def test_the_lemmas_need_a_capacity_that_varies(changes, verdict):
    assert verdicts(claims_of(adan_theory.lemmas, changes=COARSE | changes)) == [verdict] * 3


def test_stocked_species_still_compete():
    """A resident with harvest μ lowers the other's rate by r (1 - μ)."""
    mixed, both = claims_of(adan_theory.stocking, changes=COARSE).values()
    assert "by -1.08, -1.32. Exclusion: v lost" in mixed["computed"]
    assert "by -1.32, -1.44. Exclusion: v lost" in both["computed"]
    assert mixed["verdict"] == both["verdict"] == "differs"


@pytest.mark.parametrize(
    ("nu", "left", "verdict", "slow"),
    [
        (0.0012, ["u", "v"], "differs", True),
        (0.5, ["u", "v"], "differs", False),
        (0.0012, ["u"], "agrees", False),
    ],
)
def test_a_loss_is_called_unfinished_only_if_it_is_slow(nu, left, verdict, slow):
    book = notebook(COARSE)
    Experiments(book).fate("4c", "two-harvests", 0.0009, nu, "", left)
    (claim,) = book.claims
    assert claim["verdict"] == verdict
    assert ("falls by only" in claim["computed"]) == slow
    assert ("v falls by only 51%" in claim["computed"]) == slow  # 1 - exp(2000 r (mu - nu))


@pytest.mark.full
def test_the_theory_at_full_size():
    answer = ecotone.reproduce("adan-theory", "out")
    assert [result.split()[0] for result in differing(answer)] == ["Conclusion"] * 2 + ["Open"] * 2
    first = rows_of("out/adan-theory/lemmas.csv")[0]
    assert float(first["r times capacity"]) == pytest.approx(1.2 * 2.1 * (1 - 0.0009), rel=1e-5)
