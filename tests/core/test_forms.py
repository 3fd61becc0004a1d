"""The forms that Ecotone hands out or prints are those that it solves."""

import re
from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from dolfinx.fem.petsc import LinearProblem
from helpers import LINE, POINT, SQUARE, cli, custom
from zoo import ZOO

import ecotone
from core.extensions import avoiding
from ecotone.inputs.scenario import bundled, setup_of
from ecotone.kernels.cache import cache_folder
from ecotone.space.weak.printed import fingerprint

LU = {"ksp_type": "preonly", "pc_type": "lu"}


def solved(a, L, bcs):
    options = {"petsc_options": LU, "jit_options": {"cache_dir": cache_folder() / "tests"}}
    return LinearProblem(a, L, bcs=bcs, petsc_options_prefix="own_", **options).solve()


def by_place(points, values):
    return values[np.lexsort(np.round(points, 9).T)]


def stocked():
    events = {"events.release": {"at": 0, "add": {"u": "x"}}}
    return custom(LINE, "positive", changes=events, u={"reaction": "u*(1 - u)", "velocity": 90})


@pytest.mark.parametrize("make", [ZOO["seasons"], ZOO["movement, dbdf2"], ZOO["spiral"], stocked])
@pytest.mark.filterwarnings("ignore::ecotone.EcotoneWarning")
def test_plain_dolfinx_solves_the_weak_forms_to_the_first_step(make):
    scenario = make()
    result = ecotone.run(scenario.replace({"time.end": setup_of(scenario).clock.step}))
    for name, forms in ecotone.weak_forms(scenario).items():
        u = solved(*forms)
        points = u.function_space.tabulate_dof_coordinates()[:, : result.points.shape[1]]
        ours = by_place(result.points, result.fields()[name])
        np.testing.assert_allclose(by_place(points, u.x.array), ours, rtol=0, atol=1e-9)


@pytest.mark.parametrize("scheme", ["adaptive", "coupled-be"])
def test_a_scheme_with_no_linear_step_has_no_weak_forms(scheme):
    with pytest.raises(ecotone.InputError, match=r"method\.scheme: .*not one linear problem"):
        ecotone.weak_forms(custom(LINE, scheme, u={}))


def test_another_start_is_warned_of():
    with pytest.warns(ecotone.EcotoneWarning, match=r"method\.start: is extrapolated"):
        ecotone.weak_forms(custom(LINE, "dbdf2", changes={"method.start": "extrapolated"}, u={}))


def test_the_printed_forms_are_algorithm_2():
    text = cli("forms", "harvesting").stdout
    crowd = "2*u1[n] + 2*u2[n] + 2*u3[n] - u1[n-1] - u2[n-1] - u3[n-1]"
    assert (
        "u2:\n  a = 1.5/dt*u2[n+1]*v*dx\n    + dot(d_u2*grad(u2[n+1]), grad(v))*dx\n"
        f"    - (r - r*μ_u2 - r/K*({crowd}))*u2[n+1]*v*dx\n"
        "  L = 1/dt*(2*u2[n] - 0.5*u2[n-1])*v*dx\n"
    ) in text
    assert "μ_u2 = 0.001  (species.u2.harvesting)" in text


def test_the_printed_forms_assemble_to_the_solved_ones():
    """Read back as UFL. The formulas are linear in place, so the elements hold them."""
    u = {"reaction": "r*u*(1 - u/3) - u*v/(1 + u^2)", "diffusion": ["0.1 + x", 0.2]}
    u |= {"velocity": [0.4, "y"], "taxis": {"v": -0.2}, "effort": "0.3*x", "initial": "1 + x*y"}
    u["boundary"] = {"all": {"loss": 2, "flux": "t + x", "outflow": True}}
    v = {"reaction": "where(u > 0.5, max(u, 2), exp(-u)) - v", "initial": "2 - x"}
    changes = {"parameters": {"r": 1.5}, "domain.cells": 3}
    scenario = custom(SQUARE, "dbe", step=0.05, changes=changes, u=u, v=v)
    text, forms = ecotone.written_forms(scenario), ecotone.weak_forms(scenario)
    V = forms["u"][0].arguments()[0].ufl_function_space()
    x, y = ufl.SpatialCoordinate(V.mesh)
    rule = {"domain": V.mesh, "metadata": {"quadrature_degree": 5}}
    names = {"x": x, "y": y, "t": 0.05, "dt": 0.05, "phi": ufl.TestFunction(V), "grad": ufl.grad}
    names |= {"dx": ufl.dx(**rule), "ds": lambda side: ufl.ds(**rule), "exp": ufl.exp}
    names |= {"dot": ufl.dot, "max": ufl.max_value, "where": ufl.conditional}
    names |= {"vector": lambda *parts: ufl.as_tensor(parts), "n": ufl.FacetNormal(V.mesh)}
    for symbol, formula in re.findall(r"^  (\w+) = (.*)  \(\S+\)$", text, re.M):
        names[symbol] = eval(formula, names)
    for name, start in (("u", 1 + x * y), ("v", 2 - x)):
        names[name] = SimpleNamespace(old=start, new=ufl.TrialFunction(V))
    text = text.replace("[n]", ".old").replace("[n+1]", ".new").replace("^", "**")
    for name, a, L in re.findall(r"^(\w+):\n  a = (.*?)\n  L = (.*?)\n\n", text, re.M | re.S):
        theirs = solved(eval(f"({a})", names), eval(f"({L})", names), [])
        np.testing.assert_allclose(theirs.x.array, solved(*forms.pop(name)).x.array, rtol=1e-10)
    assert not forms


@pytest.mark.parametrize("name", bundled())
def test_every_bundled_scenario_is_printed(name):
    scenario = ecotone.load(name)
    text, latex = (ecotone.written_forms(scenario, latex=each) for each in (False, True))
    assert text.count(":\n  a = ") == latex.count("a &= \\int") == len(scenario.species)
    assert not re.search(r"w_\{?\d|component_tensor|index_sum", text)
    unescaped = re.sub(r"\\[{}]", "", latex)
    assert unescaped.count("{") == unescaped.count("}")
    assert latex.count("\\left") == latex.count("\\right")


def test_latex_keeps_names_as_text():
    keys = {"reaction": "-mod(t, 2)*brown_trout_2^2", "quota": 0.1}
    latex = ecotone.written_forms(custom(POINT, "imex", brown_trout_2=keys), latex=True)
    assert r"brown\_trout\_2:" in latex
    assert r"\text{brown}_{\text{trout\_2}}^{n}" in latex
    assert "the effort that takes the quota" in latex


def test_a_checkpoints_digest_of_the_forms_stays_what_it_was():
    """Stored checkpoints hold it, so a change in how forms are printed needs a migration."""
    assert fingerprint(setup_of(avoiding("dbdf3"))) == "a30f45d6916f"
