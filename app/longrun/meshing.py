"""The meshes that analysis works on: fine enough for the drift, and rougher ones for errors."""

import math
from dataclasses import replace
from typing import NamedTuple

from ecotone.forms.schemes import ADAPTIVE
from ecotone.habitat.mesh.shapes import cell_count
from ecotone.habitat.mesh.size import Machines, estimated_nodes
from ecotone.habitat.survey import survey
from ecotone.inputs.sections.place import joinable
from ecotone.inputs.values import Setup
from ecotone.parallel import Comm, machine_count, on_root
from ecotone.space.space import Space
from ecotone.steppers.resolution import Resolution
from ecotone.steppers.verification import refined

# The cell Péclet numbers that are aimed at. The loss by drift is then right to 2% and to 7%.
_PECLET_ON_A_LINE = 0.25
_PECLET_OTHERWISE = 0.5
_ROUNDING = 1e-9  # of a Péclet number
_FEWEST_CELLS = 4  # along a side that is to be coarsened
_MOST_NODES = 20_000  # that a mesh is refined to on that account
_FEW_NODES = 2000  # below which Python's overhead is most of the cost
_MOST_GATHERED = 4e6  # nodes times ranks: to reach a coarser mesh, each rank holds whole fields


class _MeshFacts(NamedTuple):
    peclet: float  # the largest, over cells and species
    nodes: float
    dimension: int


def _mesh_facts(setup: Setup, machines: Machines) -> _MeshFacts:
    habitat = survey(setup, machines)
    resolution, dimension = Resolution(setup, habitat), habitat.geometry.dimension
    cells = cell_count(setup.place.domain) if habitat.sampled else len(habitat.geometry.cells)
    peclet = max(resolution.peclet.values())
    return _MeshFacts(peclet, estimated_nodes(cells, dimension, resolution.parts), dimension)


def for_drift(setup: Setup, comm: Comm, refine: bool) -> tuple[Setup, bool]:
    """With cells that diffusion rules or, failing that, with upwinding.

    Also says whether upwinding then adds diffusion in a habitat that can be left. Rates of
    washout are then not to be trusted, nor their errors.
    """
    species = setup.system.species.values()
    if not any(each.velocity or each.taxis for each in species):
        return setup, False
    machines = Machines(machine_count(comm), comm.size)
    peclet, nodes, dimension = on_root(comm, lambda: _mesh_facts(setup, machines))
    largest_factor = math.floor((_MOST_NODES / nodes) ** (1 / dimension))
    if refine and peclet <= largest_factor:  # refining can then bring it down to 1
        aim = _PECLET_OTHERWISE if dimension > 1 else _PECLET_ON_A_LINE
        factor = min(math.ceil(peclet / aim - _ROUNDING), largest_factor)
        finer = refined(setup, factor) if factor > 1 else None
        if finer:
            setup, peclet = finer, peclet / factor
    if peclet <= 1 + _ROUNDING:
        return setup, False
    method = replace(setup.method, scheme=ADAPTIVE, degree=1, lumped=True, upwind=True)
    return replace(setup, method=method), any(each.boundary for each in species)


def coarser(setup: Setup, space: Space) -> Setup | None:
    """On a mesh twice as coarse, if working there would save time."""
    if space.dimension < 2:
        return None
    if not _FEW_NODES < space.node_count <= _MOST_GATHERED / space.comm.size:
        return None
    if space.periodic:  # restriction would count the loads on a seam twice
        return None
    if any(cells < _FEWEST_CELLS for cells in setup.place.domain.cells):
        return None
    return refined(setup, 0.5)


def rougher(setup: Setup, comm: Comm) -> list[Setup]:
    """Other discretisations, to estimate errors by: a coarser mesh if any, then another degree."""
    setup, _ = for_drift(setup, comm, refine=True)
    degree = setup.method.degree - 1 if setup.method.degree > 1 else 2
    method = replace(
        setup.method,
        degree=degree,
        scheme=ADAPTIVE,
        lumped=False,
        upwind=False,
        initial="interpolate",
    )
    other_degree = replace(setup, method=method)
    cells = setup.place.domain.cells
    if not cells or max(cells) >= _FEWEST_CELLS:
        coarse = refined(setup, 0.5)
        if coarse and joinable(coarse.place.domain):
            return [coarse, other_degree]
    return [other_degree]
