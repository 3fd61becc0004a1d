"""`run(mesh=)` and `Result.functions`, against closed forms and plain DOLFINx."""

import pickle
import shutil
from pathlib import Path

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from dolfinx.fem.petsc import LinearProblem
from helpers import LINE, POINT, TESTS, custom, python
from mpi4py import MPI

import ecotone

WORLD = MPI.COMM_WORLD


def tables(degree=1, end=1.0, **keys):
    """With no [domain]. By default u = initial + t, which any mesh and step get right."""
    return {
        "model": {"kind": "custom"},
        "time": {"end": end, "step": 0.5},
        "method": {"scheme": "dbe", "degree": degree, "solver": "lu"},
        "species": {"u": {"diffusion": 0, "reaction": 1, "initial": "1 + x"} | keys},
        "output": {"report": False, "fields_every": 0.5},
    }


def polynomial(dimension, degree):
    """As a formula and as a function. No two nodes of a cell could swap their values unseen."""
    slopes = [1, 0.37, 0.11][:dimension]
    linear = " + ".join(f"{slope}*{axis}" for slope, axis in zip(slopes, "xyz", strict=False))
    return f"(1 + {linear})^{degree}", lambda x: (1 + slopes @ x[:dimension]) ** degree


def assert_equals(function, exact, tolerance=1e-11):
    """At every dof, ghosts included."""
    expected = fem.Function(function.function_space, dtype=function.x.array.dtype)
    expected.interpolate(exact)
    np.testing.assert_allclose(function.x.array, expected.x.array, rtol=tolerance)


def integral(form, mesh):
    return mesh.comm.allreduce(fem.assemble_scalar(fem.form(form)))


def triangle_mesh(points, cells, order=1):
    element = basix.ufl.element("P", "triangle", order, shape=(len(points[0]),))
    cells, points = np.array(cells), np.array(points, float)
    if WORLD.rank:
        cells, points = cells[:0], points[:0]
    return meshes.create_mesh(WORLD, cells, element, points)


def unit_mesh(dimension, comm=WORLD):
    make = meshes.create_unit_interval, meshes.create_unit_square, meshes.create_unit_cube
    return make[dimension - 1](comm, *[3, 2, 2][:dimension])


@pytest.mark.parametrize(("dimension", "degree"), [(1, 2), (2, 3), (3, 3)])
def test_functions_are_exact_on_the_given_mesh_and_on_the_stored_one(dimension, degree):
    mesh, (formula, start) = unit_mesh(dimension), polynomial(dimension, degree)
    result = ecotone.run(tables(degree, initial=formula), "out", mesh=mesh)
    assert result.functions()["u"].function_space.mesh is mesh
    for each in (result, ecotone.open_run("out"), pickle.loads(pickle.dumps(result))):
        half, end = each.functions(0.5)["u"], each.functions()["u"]
        assert_equals(half, lambda x: start(x) + 0.5)
        assert_equals(end, lambda x: start(x) + 1)
        assert end.name == "u" and end.function_space is half.function_space
        assert end.ufl_element().degree == degree
        cells = end.function_space.mesh.topology.index_map(dimension)
        assert cells.size_global == mesh.topology.index_map(dimension).size_global


def test_a_step_on_a_locally_refined_mesh_is_that_of_plain_dolfinx():
    coarse = meshes.create_rectangle(WORLD, [[-1, 2], [1, 3]], [4, 3])
    coarse.topology.create_entities(1)
    mesh = meshes.refine(coarse, meshes.locate_entities(coarse, 1, lambda x: x[0] < 0.1))[0]
    sides = {"left": {"value": 2}, "top": {"flux": 3}, "mouth": {"flux": 5}}
    scenario = tables(2, 0.5, diffusion="1 + west", reaction=0, initial="3 + x", boundary=sides)
    scenario |= {"sides": {"mouth": "x > 0.99"}, "regions": {"west": {"where": "x < 0"}}}
    scenario["domain"] = {"shape": "disc", "radius": 7, "unit": "km"}
    result = ecotone.run(scenario, mesh=mesh)
    assert result.info["unit"] == "km" and not list(Path().iterdir())

    V = fem.functionspace(mesh, ("Lagrange", 2))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)
    diffusion = ufl.conditional(x[0] < 0, 2, 1)
    inflow = ufl.conditional(x[1] > 3 - 1e-9, 3, 0) + ufl.conditional(x[0] > 1 - 1e-9, 5, 0)
    a = (u * v / 0.5 + diffusion * ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx
    L = (3 + x[0]) * v / 0.5 * ufl.dx + inflow * v * ufl.ds
    left = fem.dirichletbc(2.0, fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], -1)), V)
    options = {"ksp_type": "preonly", "pc_type": "lu"}
    plain = LinearProblem(a, L, bcs=[left], petsc_options=options, petsc_options_prefix="plain_")
    ours = result.functions()["u"]
    assert ours.ufl_element() == V.ufl_element()
    np.testing.assert_allclose(ours.x.array, plain.solve().x.array, rtol=1e-11)


@pytest.mark.filterwarnings("ignore:.*coarse")
def test_each_face_of_a_single_precision_box_is_a_side():
    mesh = meshes.create_box(WORLD, [[0.1] * 3, [1.1, 2.1, 4.1]], [3, 3, 3], dtype=np.float32)
    names = "left", "right", "bottom", "top", "front", "back", "all"
    scenario = tables(end=0.5)
    keys = {"diffusion": 1, "reaction": 0, "initial": 1}
    scenario["species"] = {name: keys | {"boundary": {name: {"flux": 2}}} for name in names}
    result = ecotone.run(scenario, mesh=mesh)
    gains = [np.ptp(result.series[f"{name}_total"]) for name in names]
    np.testing.assert_allclose(gains, [8, 8, 4, 4, 2, 2, 28], rtol=1e-6)
    for axis in range(3):
        low, high = (result.functions()[name] for name in names[2 * axis : 2 * axis + 2])
        x = low.function_space.tabulate_dof_coordinates()[:, axis]
        assert x[low.x.array.argmax()] < 0.11 and x[high.x.array.argmax()] > x.max() - 0.01


def test_the_folder_is_whole_by_itself():
    ecotone.run(tables(), "first", mesh=unit_mesh(1))
    shutil.move("first", "out")
    with pytest.raises(ecotone.InputError, match=r"^mesh: was .* --overwrite"):
        ecotone.run(tables(end=2), "out", resume=True, mesh=meshes.create_unit_interval(WORLD, 4))
    for end, start in ((2, {"resume": True}), (3, {"overwrite": True})):
        result = ecotone.run(ecotone.load("out", {"time.end": end}), "out", **start)
        assert_equals(result.functions()["u"], lambda x, end=end: 1 + x[0] + end)
    assert 'file = "given-mesh.msh"' in Path("out/scenario.toml").read_text("utf-8")
    ecotone.run(tables() | {"domain": LINE}, "out", overwrite=True)
    assert not list(Path("out").glob("*.msh"))


CORNERS = [[0, 0], [1, 0], [0, 1]]
UNFIT = {
    "quadrilateral cells": lambda: meshes.create_unit_square(
        WORLD, 2, 2, meshes.CellType.quadrilateral
    ),
    "embedded in 3-D": lambda: triangle_mesh([[0, 0, 0], [1, 0, 0], [0, 1, 1]], [[0, 1, 2]]),
    "curved cells": lambda: triangle_mesh(
        [*CORNERS, [0.6, 0.6], [0, 0.5], [0.5, 0]], [range(6)], order=2
    ),
    r"two vertices at \[1.0, 0.0\]": lambda: triangle_mesh(
        [*CORNERS, [1, 0], [1, 1]], [[0, 1, 2], [2, 3, 4]]
    ),
    "is a str": lambda: "lake.msh",
}


@pytest.mark.parametrize("problem", UNFIT)
def test_an_unfit_mesh_is_refused(problem):
    with pytest.raises(ecotone.InputError, match=f"^mesh: .*{problem}"):
        ecotone.run(tables(), "out", mesh=UNFIT[problem]())
    assert not Path("out").exists()


@pytest.mark.parametrize("keys", [{"periodic": "x"}, {"refine": 1}])
def test_keys_that_a_given_mesh_cannot_honour_are_refused(keys):
    with pytest.raises(ecotone.InputError, match=f"^domain.{next(iter(keys))}: .*remove it"):
        ecotone.run(tables() | {"domain": LINE | keys}, mesh=unit_mesh(1))


@pytest.mark.parametrize("name", ["adaptive", "dbdf2"])
def test_functions_of_format_1_have_the_stored_integrals(name):
    result = ecotone.open_run(TESTS / "data/format-1" / name)
    u = result.functions(result.times[-1])["trout"]
    row = np.flatnonzero(result.series["t"] == result.times[-1])[0]
    total = integral(u * ufl.dx, u.function_space.mesh)
    assert total == pytest.approx(result.series["trout_total"][row], rel=1e-12)


def test_periodic_sides_and_dates():
    scenario = tables(2, initial="1 + x*(1 - x)") | {"domain": LINE | {"periodic": "x"}}
    scenario["time"] |= {"start": "2020-02-29", "unit": "day"}
    result = ecotone.run(scenario)
    for t in (0.5, "2020-02-29T12:00", np.datetime64("2020-02-29T12")):
        assert_equals(result.functions(t)["u"], lambda x: 1.5 + x[0] * (1 - x[0]))
    for t, problem in (("2020-03-02", "none at 2020-03-02"), (np.nan, "'nan' is not a time")):
        with pytest.raises(ecotone.InputError, match=f"^functions: {problem}"):
            result.functions(t)


def test_a_well_mixed_run_has_no_functions():
    with pytest.raises(ecotone.InputError, match=r"^functions: .*well-mixed"):
        ecotone.run(custom(POINT, u={})).functions()


def test_mpi_starts_only_for_functions():
    script = f"""
import sys, ecotone
result = ecotone.open_run({str(TESTS / "data/format-1/adaptive")!r})
result.fields(), ecotone.export
print("mpi4py.MPI" in sys.modules, type(result.functions()["perch"]).__name__)
"""
    assert python("-c", script).split() == ["False", "Function"]


@pytest.mark.ranks
def test_two_ranks_go_on_from_one_and_equal_it():
    from results.interop_on_ranks import spreading

    ecotone.run(spreading(0.5), "resumed", mesh=unit_mesh(2))
    alone = ecotone.run(spreading(1) | {"domain": {"shape": "rectangle", "cells": [3, 2]}})
    script = f"import sys, mpi4py.MPI; sys.path.append({str(TESTS)!r})"
    python("-c", f"{script}; from results.interop_on_ranks import main; main()", ranks=2)
    shared = ecotone.open_run("resumed")
    assert (shared.info["ranks"], shared.info["resumed_at_step"]) == (2, 1)
    ours, theirs = (
        each.fields()["u"][np.lexsort(each.points.round(9).T)] for each in (shared, alone)
    )
    np.testing.assert_allclose(ours, theirs, rtol=1e-11)
    assert Path("shared.xdmf").is_file()
