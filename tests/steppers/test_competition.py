"""The main job against values computed with other software."""

from itertools import groupby

import numpy as np
import pytest
from helpers import TESTS, assert_same_run, in_full, last, rows_of

import ecotone
from ecotone.scenarios.mohebujjaman import COLUMNS, printed

# At 32 x 32 cells and t = 10, by FreeFEM and by a plain DOLFINx script.
MEANS_AT_10 = [5.3323534765, 5.3658998834, 5.3751313076]
ERRORS = rows_of(TESTS / "data/competition-errors.csv")
STUDIES = {
    "seasonal-capacity": "seasonal-capacity",
    "harvesting": "harvesting",
    "stocking": "harvesting",
    "overharvesting": "two-harvests",
    "slow-exclusion": "two-harvests",
    "varying-growth": "varying-growth",
    "periodic-capacity": "periodic-capacity",
    "gaussian-capacity": "gaussian-capacity",
}
SIZES = [pytest.param(False, id="small"), in_full(True, id="full")]


def test_harvesting_run_matches_other_programs():
    result = ecotone.run(ecotone.load("harvesting", {"time.end": 10}))
    np.testing.assert_allclose(last(result), MEANS_AT_10, rtol=0, atol=1e-8)


@pytest.mark.filterwarnings("ignore:time.step")  # the paper breaks its own bound
@pytest.mark.parametrize("full", SIZES)
@pytest.mark.parametrize(
    ("column", "inputs"),
    [(c, "stated") for c in COLUMNS]
    + [(c, "inferred") for c in COLUMNS if c.inferred and not c.extrapolated],
    ids=lambda value: value if isinstance(value, str) else f"{value.table}-{value.scheme}",
)
def test_error_tables(column, inputs, full):
    varied = "steps" if "domain.cells" in column.changes else "cells"
    expected = {
        (int(row[varied]), row["species"]): row
        for row in ERRORS
        if (row["table"], row["scheme"], row["inputs"]) == (column.table, column.scheme, inputs)
    }
    counts = sorted({count for count, _ in expected})[
        : None if full else 3 if varied == "cells" else 1
    ]
    changes = column.changes | {"method.scheme": column.scheme}
    changes |= column.inferred if inputs == "inferred" else {}
    changes |= {"species.u3": None} if column.species == 2 else {}
    rows = ecotone.converge(ecotone.load("manufactured", changes), **{varied: counts})["rows"]
    assert len(rows) == len(counts) * column.species
    for row in rows:
        key = row[varied], row["species"]
        for norm in ("h1_norm", "h1_seminorm"):
            assert row[norm] == pytest.approx(float(expected[key][norm]), rel=1e-3)
        if varied == "cells" or inputs == "inferred":
            allowed = 2e-3 if varied == "cells" else 5e-4
            assert row["h1_seminorm"] == pytest.approx(printed(column)[key], rel=allowed)


def _study_cases():
    rows = rows_of(TESTS / "data/competition-studies.csv")
    for (study, case), group in groupby(rows, key=lambda row: (row["study"], row["case"])):
        group = list(group)
        early = [row for row in group if float(row["t"]) <= 100]
        if early:
            yield pytest.param(study, case, early, id=f"{study} {case}")
        if early != group:
            yield pytest.param(
                study, case, group, id=f"{study} {case} full", marks=pytest.mark.full
            )


@pytest.mark.parametrize(("study", "case", "rows"), list(_study_cases()))
def test_published_runs(study, case, rows):
    scenario = ecotone.load(STUDIES[study], {"domain.cells": 16})
    rates = map(float, case.partition("=")[2].split())
    changes = {
        f"species.{name}.harvesting": mu for name, mu in zip(scenario.species, rates, strict=False)
    }
    end = max(float(row["t"]) for row in rows)
    changes |= {"time.end": end, "output.series_every": 0.1 if end <= 100 else 20}
    series = ecotone.run(scenario.replace(changes)).series
    for row in rows:
        (at,) = np.flatnonzero(series["t"] == float(row["t"]))
        name = scenario.species[int(row["species"][1]) - 1]
        for what in ("mean", "energy"):
            assert series[f"{name}_{what}"][at] == pytest.approx(float(row[what]), rel=1e-5, abs=0)


def test_an_indefinite_matrix_is_solved_rightly():
    scenario = ecotone.load(
        "starter",
        {"time.step": 1, "time.end": 3, "method.scheme": "dbe"}
        | {
            f"species.{name}.{key}": value
            for name in ("trout", "perch")
            for key, value in (("growth", "2.3 + 0.2*x"), ("initial", 0.01))
        },
    )
    with pytest.warns(ecotone.EcotoneWarning) as said:
        tuned, plain = (ecotone.run(scenario.replace({"method.solver": s})) for s in ("auto", "lu"))
    assert "time.step: 1 is too long" in str(said[0].message)
    assert_same_run(tuned, plain, 1e-8)


@pytest.mark.parametrize("scheme", ["dbdf2", "positive", "adaptive"])
@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_units_of_density_only_rescale(scheme, factor):
    base = ecotone.load("harvesting", {"domain.cells": 16, "time.end": 2, "method.scheme": scheme})
    capacity = f"{factor} * {base.to_dict()['model']['capacity']}"
    scaled = {f"species.{name}.initial": 1.6 * factor for name in base.species}
    result = ecotone.run(base.replace(scaled | {"model.capacity": capacity}))
    np.testing.assert_allclose(last(result), factor * last(ecotone.run(base)), rtol=1e-8)


@pytest.mark.parametrize("scheme", ["dbe", "dbdf2", "positive", "adaptive"])
def test_a_vanishingly_rare_species_keeps_its_growth_rate(scheme):
    changes = {"method.scheme": scheme, "time.end": 10, "time.step": 0.02, "mu": 0.3, "nu": 0.1}
    changes |= {"model.capacity": 1, "species.u.initial": 0.7, "species.v.initial": 1e-30}
    result = ecotone.run(ecotone.load("two-harvests", changes))
    assert np.log(last(result)[1] / 1e-30) / 10 == pytest.approx(1.2 * (0.3 - 0.1), rel=0.025)
