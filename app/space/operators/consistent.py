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
        self.space, self.width = space, width
        outputs = [term for builder in builders for term in trace(builder)]
        self.kernel = kernel = Kernel(outputs, sampler, lambda node: _mixture(node) is not None)
        terms = [
            (k, *term) for k, each in enumerate(kernel.states) for term in _mixture(each) or ()
        ]
        states = np.array([k for k, _, _ in terms], int)
        places = np.column_stack([located([leaf for _, _, leaf in terms], index), states])
        self._factors, count = [factor for _, factor, _ in terms], len(kernel.states)
        points, pairs = rule.tables["points"], rule.tables["pair_count"]
        self._rule = loops.struct(
            "Rule", **rule.tables, kernel=kernel.address, fields=kernel.field_addresses(0.0),
            species=len(builders), width=width, state_count=count, field_count=len(kernel.fields),
            terms=places, term_count=len(terms), states=np.zeros((count, space.size)),
            scratch=aligned(BLOCK * (points * (3 * width + count) + width * pairs)),
        )  # fmt: skip

    def add(
        self, stage: Stage, start: np.ndarray | None = None, values: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        space, kernel, store = self.space, self.kernel, np.ascontiguousarray(stage.store)
        vectors, lowest = np.zeros((space.size, self.width)), np.full(self.width, np.inf)
        if values is not None:
            values[space.pattern.count :] = 0
        kernel.field_addresses(stage.t)  # renews the array that the struct points to
        loops.assemble(
            self._rule, store, len(store), store.size // len(store), stage.turn,
            stage.scalars(self._factors), stage.scalars(kernel.scalars),
            start, values, vectors, lowest,
        )  # fmt: skip
        if values is not None:
            space.pattern.ghost_rows.reverse(values.T)
        space.halo.reverse(vectors.T)
        return vectors, lowest


def energies(space: Space, mass: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Half the integral of each field's square over this rank's cells; `mass` is a unit cell's."""
    cells = space.cells.view(np.uint32), *space.cells.shape, space.volumes, mass
    return np.array([loops.energy(*cells, field) for field in np.ascontiguousarray(u)])
