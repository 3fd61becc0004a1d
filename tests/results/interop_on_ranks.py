"""Run by test_interop.py on two ranks. Every rank must get to the end."""

import pytest
from dolfinx import mesh as meshes
from mpi4py import MPI

import ecotone
from results.test_interop import (
    CORNERS,
    WORLD,
    assert_equals,
    polynomial,
    tables,
    triangle_mesh,
    unit_mesh,
)

FORMULA, START = polynomial(2, 3)


def spreading(end):
    """v is known in closed form, and u depends on the whole mesh."""
    scenario = tables(3, end, diffusion=1, boundary={"left": {"value": 1}})
    scenario["species"]["v"] = {"diffusion": 0, "reaction": 1, "initial": FORMULA}
    return scenario


def main():
    mesh = unit_mesh(2)
    assert mesh.topology.index_map(2).num_ghosts
    result = ecotone.run(spreading(1), "resumed", resume=True, mesh=mesh)
    assert result.functions()["v"].function_space.mesh is mesh
    for comm in (None, MPI.COMM_SELF):
        v = ecotone.open_run("resumed", comm=comm).functions()["v"]
        assert v.function_space.mesh.comm.size == (1 if comm else 2)
        assert_equals(v, lambda x: START(x) + 1)
    assert_equals(result.functions()["v"], lambda x: START(x) + 1)
    assert ecotone.export("resumed", "shared.xdmf").is_file()

    own = meshes.create_unit_interval(MPI.COMM_SELF, 3 + WORLD.rank)
    result = ecotone.run(tables(), mesh=own)
    assert (result.info["ranks"], result.info["cells"]) == (1, 3 + WORLD.rank)
    with pytest.raises(ecotone.InputError, match="differs between the ranks"):
        ecotone.run(tables(), mesh=own, comm=WORLD)

    # Only one of the two cells is curved, so only one rank can see it.
    # They share an edge, since ParMETIS refuses cells that have no neighbours.
    points = [*CORNERS, [0.5, 0.5], [0, 0.5], [0.5, 0], [1, 1], [0.5, 1.1], [1, 0.5]]
    mesh = triangle_mesh(points, [range(6), [6, 1, 2, 3, 7, 8]], order=2)
    with pytest.raises(ecotone.InputError, match="curved"):
        ecotone.run(tables(), mesh=mesh)
