"""Compiled assembly with consistent mass, for several species in one pass over the cells."""

from collections.abc import Mapping, Sequence

import numpy as np

from ecotone.formulas.expression import DENSITY, ONE, SPACE, Expr
from ecotone.formulas.symbolic import Builder, trace
from ecotone.habitat.sampling import Sampler
from ecotone.kernels.native import Loops, aligned
from ecotone.kernels.pointwise import Kernel
from ecotone.space.operators.state import Stage, located
from ecotone.space.quadrature import BLOCK, Quadrature
from ecotone.space.space import Space

loops = Loops("assembly")


def _mixture(node: Expr) -> list[tuple[Expr, Expr]] | None:
    """(factor, density) pairs, if `node` is a sum of densities with factors of time alone."""
    if node.op not in ("neg", "+", "*"):
        return [(ONE, node)] if node.op == "density" else None
    match node.op, [_mixture(arg) for arg in node.args if arg.needs & DENSITY]:
        case "neg", [[*a]]:
            return [(-factor, leaf) for factor, leaf in a]
        case "+", [[*a], [*b]]:
            return a + b
        case "*", [[*a]]:
            other = next(arg for arg in node.args if not arg.needs & DENSITY)
            return None if other.needs & SPACE else [(other * factor, leaf) for factor, leaf in a]
    return None


class CellAssembler:
    """Each sum of densities, such as the crowding, is formed and interpolated once for all."""

    def __init__(
        self,
        space: Space,
        rule: Quadrature,
        sampler: Sampler,
        index: Mapping[str, int],
        builders: Sequence[Builder],
        width: int,
    ) -> None:
        self.space, self.width, self.species = space, width, len(builders)
        outputs = [term for builder in builders for term in trace(builder)]
        self.kernel = kernel = Kernel(outputs, sampler, lambda node: _mixture(node) is not None)
        terms = [
            (k, *term) for k, each in enumerate(kernel.states) for term in _mixture(each) or ()
        ]
        states = np.array([k for k, _, _ in terms], int)
        self._places = np.column_stack([located([leaf for _, _, leaf in terms], index), states])
        self._factors = [factor for _, factor, _ in terms]
        self._states = np.zeros((len(kernel.states), space.size))
        self._rule = loops.struct("Rule", **rule.tables)
        points, pairs = rule.tables["points"], rule.tables["pair_count"]
        self._scratch = aligned(BLOCK * (points * (3 * width + len(kernel.states)) + width * pairs))

    def add(
        self, stage: Stage, start: np.ndarray | None = None, values: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        space, kernel, store = self.space, self.kernel, np.ascontiguousarray(stage.store)
        factors = stage.scalars(self._factors)
        loops.mix(
            store, *store.shape, stage.turn, self._places, len(factors), factors, self._states
        )
        vectors, lowest = np.zeros((space.size, self.width)), np.full(self.width, np.inf)
        if values is not None:
            values[space.pattern.count :] = 0
        loops.assemble(
            self._rule, kernel.address, self.species, self.width, self._states, len(self._states),
            kernel.field_addresses(stage.t), len(kernel.fields), stage.scalars(kernel.scalars),
            start, values, vectors, lowest, self._scratch,
        )  # fmt: skip
        if values is not None:
            space.pattern.ghost_rows.reverse(values.T)
        space.halo.reverse(vectors.T)
        return vectors, lowest


def energies(space: Space, mass: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Half the integral of each field's square over this rank's cells; `mass` is a unit cell's."""
    cells = space.cells.view(np.uint32), *space.cells.shape, space.volumes, mass
    return np.array([loops.energy(*cells, field) for field in np.ascontiguousarray(u)])
