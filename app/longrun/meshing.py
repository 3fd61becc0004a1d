"""The meshes that analysis works on: fine enough for the drift, and rougher ones for errors."""

import math
from dataclasses import replace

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

_PECLET = 0.25, 0.5  # aimed at on a line, and otherwise: drift's toll is then right to 2% and 7%
_MOST_NODES = 20_000  # that a mesh is refined to on that account
_FEW_NODES = 2000  # below which Python's overhead is most of the cost
_MOST_GATHERED = 4e6  # nodes times ranks: to reach a coarser mesh, each rank holds whole fields


def for_drift(setup: Setup, comm: Comm, refine: bool) -> tuple[Setup, bool]:
    """With cells that diffusion rules or, failing that, with upwinding.

    Also says whether upwinding then adds diffusion in a habitat that can be left. Rates of
    washout are then not to be trusted, nor their errors.
    """
    species = setup.system.species.values()
    if not any(each.velocity or each.taxis for each in species):
        return setup, False

    def measure() -> tuple[float, float, int]:
        habitat = survey(setup, machines)
        resolution, dimension = Resolution(setup, habitat), habitat.geometry.dimension
        cells = cell_count(setup.place.domain) if habitat.sampled else len(habitat.geometry.cells)
        return (
            max(resolution.peclet.values()),
            estimated_nodes(cells, dimension, resolution.parts),
            dimension,
        )

    machines = Machines(machine_count(comm), comm.size)
    peclet, nodes, dimension = on_root(comm, measure)
    room = math.floor((_MOST_NODES / nodes) ** (1 / dimension))
    if refine and peclet <= room:
        factor = min(math.ceil(peclet / _PECLET[dimension > 1] - 1e-9), room)
        if factor > 1 and (finer := refined(setup, factor)):
            setup, peclet = finer, peclet / factor
    if peclet <= 1 + 1e-9:
        return setup, False
    method = replace(setup.method, scheme=ADAPTIVE, degree=1, lumped=True, upwind=True)
    return replace(setup, method=method), any(each.boundary for each in species)


def coarser(setup: Setup, space: Space) -> Setup | None:
    """On a mesh twice as coarse, if working there would save time."""
    worth = (
        space.dimension > 1 and _FEW_NODES < space.node_count <= _MOST_GATHERED / space.comm.size
    )
    worth &= not space.periodic  # restriction would count the loads on a seam twice
    return refined(setup, 0.5) if worth and min(setup.place.domain.cells, default=4) >= 4 else None


def rougher(setup: Setup, comm: Comm) -> list[Setup]:
    """The same question asked less exactly, the cheapest way first."""
    setup = for_drift(setup, comm, refine=True)[0]
    method = replace(setup.method, degree=setup.method.degree - 1 or 2, scheme=ADAPTIVE)
    other = replace(
        setup, method=replace(method, lumped=False, upwind=False, initial="interpolate")
    )
    coarse = refined(setup, 0.5) if max(setup.place.domain.cells, default=4) >= 4 else None
    return [coarse, other] if coarse and joinable(coarse.place.domain) else [other]
