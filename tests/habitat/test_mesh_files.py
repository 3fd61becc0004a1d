from pathlib import Path

import numpy as np
import pytest
from helpers import custom, last, python
from meshes import grid, save, triangles, with_gmsh

import ecotone


def measure(name):
    return ecotone.check(custom({"file": name}, u={}))["measure"]


def inflow_and_region(name, side, changes, region="west"):
    keys = {"boundary": {side: {"flux": 0.5}}, "initial": f"3*{region}"}
    return ecotone.run(custom({"file": name}, "imex", changes=changes, u=keys))


@pytest.mark.parametrize(
    "options",
    [
        {"version": 2.2},
        {"version": 2.2, "binary": True, "mixed": True},
        {"version": 4.1, "mixed": True},
        {"version": 4.1, "binary": True, "order": 2},
        {"version": 4.1, "solid": True},
    ],
    ids=str,
)
def test_gmsh_groups_by_name_and_number(options):
    name = with_gmsh("lake.msh", **options)
    for side, length in (("inlet", 1), ("12", 10 if options.get("solid") else 6)):
        result = inflow_and_region(name, side, {"regions.whole": {"group": 3}})
        assert result.info["measure"] == pytest.approx(2)
        assert result.series["u_total"][[0, -1]] == pytest.approx([3, 3 + 0.5 * length], rel=1e-9)
        np.testing.assert_allclose(
            result.series["u_total_whole"], result.series["u_total"], rtol=1e-12
        )


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_no_groups(version):
    found = ecotone.check(custom({"file": with_gmsh("lake.msh", version, groups=False)}, u={}))
    assert (found["measure"], found["sides"]) == (pytest.approx(2), ["all"])


def test_repeated_and_unused_nodes():
    points, quads = grid(4)
    soup = np.vstack([points[triangles(quads)].reshape(-1, 3), [[9, 9, 9]]])
    name = save(soup, [("triangle", np.arange(len(soup) - 1).reshape(-1, 3))])
    result = ecotone.run(custom({"file": name}, "imex", end=5, u={"initial": "x"}))
    assert result.info["nodes"] == 25
    np.testing.assert_allclose(result.fields()["u"], 0.5, atol=1e-9)  # it is all connected


def test_a_dart_is_cut_along_its_inner_diagonal():
    corners = np.array([[0, 0, 0], [2, 1, 0], [4, 0, 0], [2, 3, 0]], dtype=float)
    assert measure(save(corners, [("quad", [[0, 1, 2, 3]])])) == pytest.approx(4)


def test_a_tilted_surface_is_refused():
    points, quads = grid(3)
    points[:, 2] = 0.01 * points[:, 0]
    with pytest.raises(ecotone.InputError, match=r"domain\.file.*tilted"):
        measure(save(points, [("triangle", triangles(quads))]))


@pytest.mark.parametrize("cut", [0, 20, 400])
def test_a_broken_file_is_refused(cut):
    path = Path(with_gmsh("lake.msh", 4.1))
    path.write_bytes(path.read_bytes()[:cut])
    with pytest.raises(ecotone.InputError, match=r"domain\.file"):
        measure("lake.msh")


def test_xdmf_from_dolfinx():
    from dolfinx import io, mesh
    from mpi4py import MPI

    square = mesh.create_unit_square(MPI.COMM_SELF, 4, 4)
    square.topology.create_connectivity(1, 2)
    with io.XDMFFile(MPI.COMM_SELF, "lake.xdmf", "w") as file:
        file.write_mesh(square)
        for dimension, edge, tag in ((2, 0.51, 4), (1, 0.01, 7)):
            chosen = mesh.locate_entities(square, dimension, lambda x, edge=edge: x[0] < edge)
            tags = mesh.meshtags(square, dimension, chosen, tag)
            tags.name = f"tags{dimension}"
            file.write_meshtags(tags, square.geometry)
    result = inflow_and_region("lake.xdmf", "7", {"regions.west": {"group": 4}})
    assert result.series["u_total"][[0, -1]] == pytest.approx([1.5, 2], rel=1e-9)


def test_xdmf_from_meshio():
    with_gmsh("lake.msh", 2.2, mixed=True)
    python("-c", "import meshio; meshio.read('lake.msh').write('lake.xdmf')")
    assert last(
        inflow_and_region("lake.xdmf", "11", {"regions.west": {"group": 1}}), "total"
    ) == pytest.approx(3.5)


@pytest.mark.parametrize(
    "order", ["import h5py, ecotone", "import mpi4py.MPI, dolfinx.fem.petsc, ecotone"]
)
def test_either_order_of_imports_works(order):
    with_gmsh("lake.msh", 2.2)
    python("-c", "import meshio; meshio.read('lake.msh').write('lake.xdmf')")
    Path("s.toml").write_text(custom({"file": "lake.xdmf"}, "imex", u={}).to_toml())
    assert (
        python("-c", f"{order}; print(ecotone.run('s.toml', 'out').info['status'])") == "finished\n"
    )


def test_gmsh_comments_and_a_name_in_two_dimensions():
    Path("a.msh").write_text(
        "$Comments\nby hand\n$EndComments\n$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
        '$PhysicalNames\n2\n1 1 "river"\n2 2 "river"\n$EndPhysicalNames\n'
        "$Nodes\n4\n1 0 0 0\n2 3 0 0\n3 3 2 0\n4 0 2 0\n$EndNodes\n"
        "$Elements\n3\n1 1 2 1 1 4 1\n2 2 2 2 1 1 2 3\n3 2 2 2 1 1 3 4\n$EndElements\n"
    )
    result = inflow_and_region("a.msh", "river", {}, "river")
    assert result.series["u_total"][[0, -1]] == pytest.approx([3 * 6, 3 * 6 + 0.5 * 2])


def test_an_xdmf_collection_with_nodes_counted_from_one():
    def square(x):
        return f"""<Grid><Topology TopologyType="Triangle" BaseOffset="1">
        <DataItem Dimensions="2 3" DataType="Int" Format="XML">1 2 3 1 3 4</DataItem></Topology>
        <Geometry GeometryType="XY"><DataItem Dimensions="4 2" Format="XML">
        {x} 0 {x + 1} 0 {x + 1} 1 {x} 1</DataItem></Geometry></Grid>"""

    Path("a.xdmf").write_text(
        '<Xdmf Version="3.0"><Domain><Grid GridType="Collection" CollectionType="Spatial">'
        f"{square(0)}{square(1)}</Grid></Domain></Xdmf>"
    )
    found = ecotone.check(custom({"file": "a.xdmf"}, u={}))
    assert (found["measure"], found["unknowns"]) == (pytest.approx(2), 6)
