"""fields.xdmf: an index, one grid per time, over plain NumPy files.

A finished file is never opened again, so a kill or a full disk cannot spoil an earlier snapshot.
"""

import os
import xml.etree.ElementTree as ET
from collections.abc import Mapping, Sequence
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np

from ecotone.habitat.mesh.nodes import Nodes, lattice
from ecotone.results.folder import Folder

INDEX, POINTS, CELLS, ELEMENTS = (
    "fields.xdmf",
    *(f"fields/{n}.npy" for n in ("points", "cells", "elements")),
)
HEADER_BYTES = 128  # of a .npy file
_FURTHEST_SEEK = 2**31 - 1  # ParaView's Xdmf3 readers parse an offset as a 32-bit integer
_HEAD = (
    '<?xml version="1.0" encoding="utf-8"?>\n<Xdmf Version="3.0">\n<Domain>\n'
    '<Grid Name="fields" GridType="Collection" CollectionType="Temporal">\n'
)
_TAIL = "</Grid>\n</Domain>\n</Xdmf>\n"
_VTK_EDGES = (0, 1), (1, 2), (0, 2), (0, 3), (1, 3), (2, 3)


def snapshot_name(number: int) -> str:
    return f"fields/{number:06d}.npy"


def copy_names(number: int, species: int, nodes: int) -> dict[int, str]:
    """By row: a file for each species that starts too far into a snapshot for ParaView."""
    far = (row for row in range(species) if HEADER_BYTES + 8 * row * nodes > _FURTHEST_SEEK)
    return {row: f"fields/{number:06d}-{row}.npy" for row in far}


def snapshot_times(folder: Path) -> list[float]:
    if not (folder / INDEX).exists():
        return []
    return [float(time.attrib["Value"]) for time in ET.parse(folder / INDEX).iter("Time")]


def _item(name: str, shape: Sequence[int], kind: str = "Float", offset: int = 0) -> str:
    return (
        f'<DataItem Format="Binary" NumberType="{kind}" Precision="{8 if kind == "Float" else 4}"'
        f' Endian="Little" Seek="{HEADER_BYTES + offset}" Dimensions="{" ".join(map(str, shape))}">'
        f"{name}</DataItem>"
    )


def cell_tables(nodes: Nodes) -> dict[str, np.ndarray]:
    """By file: straight cells and, where VTK has such elements, the cells with all their nodes."""
    tables, dimension = {CELLS: nodes.linear_cells()}, nodes.dimension
    if nodes.degree == 2 and dimension > 1:
        place = {tuple(np.flatnonzero(w).tolist()): k for k, w in enumerate(lattice(dimension, 2))}
        order = [*range(dimension + 1), *(place[e] for e in _VTK_EDGES if e in place)]
        tables[ELEMENTS] = nodes.cells[:, order]
    return tables


def topology(dimension: int, shape: Sequence[int]) -> dict[str, str]:
    """The attributes of a Topology whose table of cells has this shape."""
    kind, (cells, nodes) = ("Polyline", "Triangle", "Tetrahedron")[dimension - 1], shape
    kind += f"_{nodes}" if nodes > dimension + 1 else ""
    return {"TopologyType": kind, "NumberOfElements": str(cells), "NodesPerElement": str(nodes)}


class Index:
    """Grids are written into blank space inside a file that is valid all along.

    `shapes` are those of the mesh's files.
    """

    def __init__(
        self,
        folder: Folder,
        shapes: Mapping[str, tuple[int, int]],
        species: Sequence[str],
        times: Sequence[float],
    ) -> None:
        self.folder, self.species, self.count = folder, species, shapes[POINTS][0]
        source = ELEMENTS if ELEMENTS in shapes else CELLS
        attributes = topology(shapes[CELLS][1] - 1, shapes[source])
        spelt = " ".join(f'{name}="{value}"' for name, value in attributes.items())
        self._mesh = (
            f"<Topology {spelt}>{_item(source, shapes[source], 'Int')}</Topology>\n"
            f'<Geometry GeometryType="XYZ">{_item(POINTS, shapes[POINTS])}</Geometry>\n'
        )
        self._grids = [self._grid(number, t) for number, t in enumerate(times)]
        self._end = self._room = 0
        if times:
            self._rewrite(spare=False)

    def _grid(self, number: int, t: float) -> bytes:
        fields = "".join(
            f'<Attribute Name={quoteattr(name)} AttributeType="Scalar" Center="Node">'
            f"{self._field(number, row)}</Attribute>\n"
            for row, name in enumerate(self.species)
        )
        start = f'<Grid Name="habitat" GridType="Uniform">\n<Time Value="{t!r}"/>\n'
        return f"{start}{self._mesh}{fields}</Grid>\n".encode()

    def _field(self, number: int, row: int) -> str:
        copy = copy_names(number, len(self.species), self.count).get(row)
        if copy and (self.folder.path / copy).exists():  # an earlier release wrote none
            return _item(copy, [self.count])
        return _item(snapshot_name(number), [self.count], offset=8 * row * self.count)

    def _rewrite(self, spare: bool) -> None:
        """Doubling the room each time keeps the cost per snapshot level."""
        body = _HEAD.encode() + b"".join(self._grids)
        self._end, self._room = len(body), spare * len(body)
        self.folder.write(INDEX, body + b" " * self._room + _TAIL.encode())

    def add(self, t: float) -> None:
        self._grids.append(grid := self._grid(len(self._grids), t))
        if len(grid) > self._room:
            return self._rewrite(spare=True)
        with self.folder.file(INDEX).open("r+b") as file:
            os.pwrite(file.fileno(), grid, self._end)
        self._end, self._room = self._end + len(grid), self._room - len(grid)

    def finish(self) -> None:
        if self._room:
            self._rewrite(spare=False)
