"""Mesh files for the tests, written into the current folder."""

import meshio
import numpy as np


def grid(n):
    x, y = np.meshgrid(*[np.linspace(0, 1, n + 1)] * 2)
    corner = np.arange((n + 1) ** 2).reshape(n + 1, n + 1)[:-1, :-1].ravel()
    quads = np.column_stack([corner, corner + 1, corner + n + 2, corner + n + 1])
    return np.column_stack([x.ravel(), y.ravel(), 0 * x.ravel()]), quads


def triangles(quads):
    return np.concatenate([quads[:, [0, 1, 2]], quads[:, [0, 2, 3]]])


def save(points, cells, name="mesh.msh"):
    meshio.Mesh(points, cells).write(name, "gmsh22", binary=False)
    return name


def obtuse_mesh():
    points, quads = grid(16)
    points[:, 0] += 0.9 * (points[:, 1] - 0.5)
    return save(points, [("triangle", triangles(quads))])


def with_gmsh(name, version, binary=False, groups=True, mixed=False, order=1, solid=False):
    """A 2 x 1 habitat: "west" and "east" halves, an "inlet" at x = 0 that is also in "coast"."""
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        occ, model, top = gmsh.model.occ, gmsh.model, 3 if solid else 2
        halves = [
            occ.addBox(x, 0, 0, 1, 1, 1) if solid else occ.addRectangle(x, 0, 7, 1, 1)
            for x in (0, 1)
        ]
        occ.fragment([(top, halves[0])], [(top, halves[1])])
        occ.synchronize()
        if groups:
            inlet = [
                tag for _, tag in model.getEntitiesInBoundingBox(-1, -1, -1, 0.1, 2, 9, top - 1)
            ]
            coast = [abs(tag) for _, tag in model.getBoundary(model.getEntities(top))]
            for dimension, tags, number, label in (
                (top, halves[:1], 1, "west"),
                (top, halves[1:], 2, "east"),
                (top, halves, 3, ""),
                (top - 1, inlet, 11, "inlet"),
                (top - 1, coast, 12, "coast"),
            ):
                model.addPhysicalGroup(dimension, tags, number, label)
        if mixed:
            model.mesh.setRecombine(2, halves[0])
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.4 if solid else 0.2)
        model.mesh.generate(top)
        model.mesh.setOrder(order)
        tags = model.mesh.getNodes()[0]
        model.mesh.renumberNodes(tags, 3 * tags + 5)
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.option.setNumber("Mesh.Binary", binary)
        gmsh.option.setNumber("Mesh.PreserveNumberingMsh2", 1)
        gmsh.write(name)
    finally:
        gmsh.finalize()
    return name
