"""PETSc's options, as its users expect them to work."""

import re
from pathlib import Path

import pytest
from helpers import assert_same_run, cli

import ecotone

SMALL = {"domain.cells": 4, "time.end": 0.2, "output.report": False}
RUN = [
    "run",
    "harvesting",
    "--set=domain.cells=4",
    "--set=time.end=0.1",
    "--set=output.report=false",
]


def solvers_in(text):
    """By prefix: the Krylov method and the preconditioner that -ksp_view shows."""
    viewed = re.findall(
        r"KSP Object: \((\w+)\).*?type: (\w+).*?PC Object.*?type: (\w+)", text, re.S
    )
    return {prefix: (ksp, pc) for prefix, ksp, pc in viewed}


def test_the_environment_with_a_prefix_for_each_species_and_log_stages():
    options = "-ksp_view -u2_ksp_type cg -u2_pc_type jacobi"
    options += " -u3_ksp_type preonly -u3_pc_type lu -log_view -options_left"
    said = cli(*RUN, env={"PETSC_OPTIONS": options}).stdout
    found = solvers_in(said)
    assert (found["u2_"], found["u3_"]) == (("cg", "jacobi"), ("preonly", "lu"))
    stages = dict(re.findall(r"^ *\d+: +(assembly|solve|output): (\S+)", said, re.M))
    assert len(stages) == 3 and all(float(seconds) > 0 for seconds in stages.values())
    assert "There are no unused options" in said


def test_the_scenario_with_flags_and_the_environment_over_it():
    keys = ["--set=method.petsc={ksp_view=true, log_view=true, ksp_type='bcgs', u1_pc_type='sor'}"]
    said = cli(*RUN, *keys, env={"PETSC_OPTIONS": "-u3_ksp_type cg"}).stdout
    found = solvers_in(said)
    assert (found["u1_"], found["u2_"][0], found["u3_"][0]) == (("bcgs", "sor"), "bcgs", "cg")
    assert "Event Stage" in said


@pytest.mark.parametrize(
    ("scheme", "options"),
    [
        ("dbdf2", {"u1_ksp_type": "cg", "pc_type": "gamg"}),
        ("coupled-bdf2", {"snes_type": "newtontr", "ksp_type": "gmres", "pc_type": "ilu"}),
        ("adaptive", {"ksp_type": "gmres", "ksp_view": False}),
    ],
)
def test_options_change_the_solver_and_not_the_answer(scheme, options):
    scenario = ecotone.load("harvesting", SMALL | {"method.scheme": scheme})
    assert_same_run(
        ecotone.run(scenario.replace({"method.petsc": options})), ecotone.run(scenario), 1e-7
    )


def test_newtons_method_converges_quadratically():
    changes = {"method.scheme": "coupled-be", "method.petsc.snes_monitor": ":norms.txt"}
    ecotone.run(ecotone.load("harvesting", SMALL | changes | {"time.end": 0.1}))
    norms = [float(x) for x in re.findall(r"norm (\S+)", Path("norms.txt").read_text())]
    first, second, third = (norm / norms[0] for norm in norms[:3])
    assert len(norms) <= 5 and third < 3 * second**2 < first


def test_a_misspelt_option_is_warned_of_and_a_wrong_value_refused():
    with pytest.warns(ecotone.EcotoneWarning, match=r"method\.petsc\.ksp_tipe: PETSc did not use"):
        ecotone.run(ecotone.load("harvesting", SMALL | {"method.petsc.ksp_tipe": "cg"}))
    with pytest.raises(ecotone.InputError, match=r"method\.petsc: .*nothing"):
        ecotone.run(ecotone.load("harvesting", SMALL | {"method.petsc.ksp_type": "nothing"}))
    ecotone.run(ecotone.load("harvesting", SMALL | {"method.solver": "lu"}))  # none is left behind


def test_a_scenario_file_alone_runs_no_code():
    text = ecotone.load("harvesting", {"method.petsc": {"pc_python_type": "os.abort"}}).to_toml()
    Path("mine.toml").write_text(text)
    assert "would run Python code" in cli("run", "mine.toml", status=2).stderr
