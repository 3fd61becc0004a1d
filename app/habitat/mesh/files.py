"""Reads Gmsh and XDMF files into blocks of elements. Runs in a process of its own."""

import codecs
import copy
import re
import tempfile
import xml.etree.ElementTree as ET
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ecotone.errors import InputError
from ecotone.inputs.sections.place import physical_names

# By the start of a name in meshio or Gmsh: (dimension, corners). Corners come first at any order.
_ELEMENTS = {"vertex": (0, 1), "point": (0, 1), "line": (1, 2), "tri": (2, 3), "quad": (2, 4)}
_ELEMENTS["tet"] = (3, 4)


class Block(NamedTuple):
    dimension: int
    corners: np.ndarray
    groups: tuple[str, ...]  # each group's number, and its name if it has one


def _block(kind: str, nodes: np.ndarray, groups: tuple[str, ...]) -> Block:
    for start, (dimension, corners) in _ELEMENTS.items():
        if kind.lower().startswith(start):
            return Block(dimension, nodes[:, :corners].astype(np.int64), groups)
    raise InputError(f"domain.file: has {kind} cells; mesh it with triangles or tetrahedra")


def read_mesh(path: Path) -> tuple[np.ndarray, list[Block]]:
    with tempfile.TemporaryDirectory() as scratch:
        if path.suffix.lower() != ".msh":
            return _read_xdmf(path, Path(scratch))
        data = path.read_bytes().removeprefix(codecs.BOM_UTF8).lstrip()
        while remark := re.match(rb"(?s)\$(?!MeshFormat)(\w+)\s.*?\$End\1\s*", data):
            data = data[remark.end() :]  # the format lets readers skip sections they do not know
        words = data[:100].split()
        if words[:1] != [b"$MeshFormat"] or len(words) < 3:
            raise InputError("domain.file: not a Gmsh mesh; export it in format 2.2 or 4.1")
        # Gmsh would also run a script that lies beside the original.
        alone = Path(scratch) / "mesh.msh"
        alone.write_bytes(data.replace(b"\r\n", b"\n") if words[2] == b"0" else data)
        if words[1].startswith(b"2"):
            # Format 2 tags each element; Gmsh itself would merge the tags of one entity.
            import meshio

            with suppress(meshio.ReadError):  # as for gaps in a binary file's node numbers
                mesh = meshio.gmsh.read(alone)
                return mesh.points, _tagged_blocks(mesh, physical_names(data))
        return _read_with_gmsh(alone)


def _read_with_gmsh(path: Path) -> tuple[np.ndarray, list[Block]]:
    import gmsh

    gmsh.initialize(readConfigFiles=False)
    gmsh.open(str(path))
    model = gmsh.model
    tags, coordinates, _ = model.mesh.getNodes()
    order = np.argsort(tags)
    blocks = []
    for dimension, entity in model.getEntities():
        numbers = [abs(tag) for tag in model.getPhysicalGroupsForEntity(dimension, entity)]
        names = [model.getPhysicalName(dimension, tag) for tag in numbers]
        groups = (*filter(None, names), *map(str, numbers))
        for kind, elements, nodes in zip(*model.mesh.getElements(dimension, entity), strict=True):
            rows = order[np.searchsorted(tags, nodes, sorter=order)].reshape(len(elements), -1)
            blocks.append(_block(model.mesh.getElementProperties(kind)[0], rows, groups))
    return coordinates.reshape(-1, 3), blocks


def _tagged_blocks(mesh: Any, names: dict[tuple[int, int], str]) -> list[Block]:
    """`names` are by (number, dimension): meshio keeps only one group of each name."""
    names = {(int(v[0]), int(v[1])): n for n, v in mesh.field_data.items() if len(v) == 2} | names
    whole = [k for k, v in mesh.cell_data.items() if all(np.all(a == np.round(a)) for a in v)]
    whole = [key for key in whole if key not in ("gmsh:geometrical", "gmsh:bounding_entities")]
    key = "gmsh:physical" if "gmsh:physical" in whole else next(iter(whole), None)
    blocks = []
    for index, cells in enumerate(mesh.cells):
        block = _block(cells.type, cells.data, ())
        blocks.append(block)
        tags = mesh.cell_data[key][index].ravel() if key else np.zeros(0)
        for tag in np.unique(tags).astype(int).tolist():
            if tag or key != "gmsh:physical":  # Gmsh writes 0 for no group
                groups = (*filter(None, [names.get((tag, block.dimension))]), str(tag))
                blocks.append(Block(block.dimension, block.corners[tags == tag], groups))
    return blocks


def _grids(path: Path) -> Iterator[tuple[ET.Element, int]]:
    """Each grid as a document of its own, and the number of its first node.

    meshio reads one grid per file, and DOLFINx writes its tags as further grids.
    """
    root = ET.parse(path).getroot()
    for item in root.iter("DataItem"):
        if item.get("Format") in ("HDF", "Binary"):
            name, *inside = (item.text or "").strip().partition(":")
            item.text = "".join([str(path.parent / name), *inside])
    for series in root.iter("Grid"):
        if str(series.get("CollectionType")).lower() == "temporal":
            for later in series.findall("Grid")[1:]:
                series.remove(later)
    geometry = next(root.iter("Geometry"), None)
    grids = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    if geometry is None or not grids:
        raise InputError("domain.file: this XDMF file holds no mesh; name the one that does")
    for grid in grids:
        own = grid.find("Geometry")
        geometry = own if own is not None and len(own) else geometry
        single = ET.Element("Xdmf", Version="3.0")
        inner = ET.SubElement(ET.SubElement(single, "Domain"), "Grid")
        tags = [item for item in grid.findall("Attribute") if item.get("Center") == "Cell"]
        topology = copy.deepcopy(grid.findall("Topology")[0])
        kind = topology.attrib.pop("Type", None) or topology.get("TopologyType", "")
        topology.set("TopologyType", kind if kind.isupper() else kind.capitalize())
        inner.extend([geometry, topology, *tags, *grid.findall("Information")])
        yield single, int(topology.attrib.pop("BaseOffset", 0))


def _read_xdmf(path: Path, scratch: Path) -> tuple[np.ndarray, list[Block]]:
    import meshio

    blocks, points = [], dict[bytes, tuple[int, np.ndarray]]()
    for grid, base in _grids(path):
        ET.ElementTree(grid).write(scratch / "grid.xdmf")
        mesh = meshio.xdmf.read(scratch / "grid.xdmf")
        # Each grid of a collection may have nodes of its own.
        nodes = np.pad(mesh.points, [(0, 0), (0, 3 - mesh.points.shape[1])])
        count = sum(len(each) for _, each in points.values())
        first = points.setdefault(nodes.tobytes(), (count, nodes))[0]
        for block in _tagged_blocks(mesh, {}):
            if np.any((block.corners < base) | (block.corners >= base + len(nodes))):
                raise InputError(
                    "domain.file: its cells use nodes that it lacks; check its BaseOffset, or"
                    " export it again"
                )
            blocks.append(block._replace(corners=block.corners - base + first))
    return np.concatenate([nodes for _, nodes in points.values()]), blocks
