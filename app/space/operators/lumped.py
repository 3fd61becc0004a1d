"""Lumped equations as the tables that compiled loops walk: stencils, terms and boundary data."""

from collections.abc import Sequence

import numpy as np

from ecotone.formulas.expression import TIME
from ecotone.kernels.native import Loops, aligned, constant
from ecotone.kernels.pointwise import Kernel
from ecotone.parallel import global_max
from ecotone.space.operators.equations import Equations
from ecotone.space.operators.movement.transport import slicing
from ecotone.space.operators.state import LEVELS, Stage, Times, located

_ZERO = 1e-15  # of a row's diagonal: the right angles of a grid leave such entries
_SAME = constant("slicing.c", "SAME")
_GRID, _MOST_SLOTS = 2000, 9  # fewer nodes, or a wider stencil, gain nothing from their own loop
_PACKED = "slices", "values", "offsets"
_POWERS, _MARGIN = 24, 1.05  # iterations for the fastest rate, and what they may still lack


def _commonest(numbers: np.ndarray) -> int:
    """Where the commonest number first stands."""
    return int(np.argmax(numbers == np.bincount(numbers).argmax()))


class Lumped:
    """`speeds` (species, terms) bound the rate at which each term of transport evens out."""

    def __init__(self, equations: Equations, loops: Loops, u: np.ndarray) -> None:
        self.space, self.transports = equations.space, equations.transports
        self.harvest = equations.harvest
        self._loops, self._index = loops, equations.index
        self.stencils = loops.struct("Stencil", len(self.transports))
        self.use([])
        self._factors = [each.factors if each.separable else [] for each in self.transports]
        self.speeds = np.zeros((len(self.transports), max(1, *map(len, self._factors))))
        self.fixed_starts = np.cumsum(
            [0, *(len(each.dirichlet.own_nodes) for each in self.transports)]
        )
        self._weights: dict[int, np.ndarray] = {}
        self.ruled = bool(equations.totals.nodes or self.harvest.ruled)
        self._epoch: tuple[int, ...] | None = None
        self._lasting = not self.harvest.moving and all(
            each.separable and not each.inflow_moving for each in self.transports
        )
        self.update(equations.stage(0.0, u))

    def use(self, kernels: Sequence[Kernel]) -> None:
        self.kernels, self.terms = kernels, self._loops.struct("Terms", len(kernels))
        self.scalar_count = max((len(kernel.scalars) for kernel in kernels), default=0)
        for k, kernel in enumerate(kernels):
            stored = [state for state in kernel.states if state.value[1] in LEVELS]
            self.terms.set(
                k, kernel=kernel.address, outputs=kernel.outputs, states=len(kernel.states),
                fields=len(kernel.fields), places=located(stored, self._index),
                field=kernel.field_addresses(0.0),
            )  # fmt: skip

    @property
    def steady(self) -> bool:
        """Whether all tables are the same at every step."""
        formulas = [*self.harvest.factors, *(f for each in self.kernels for f in each.scalars)]
        for each in self.transports:
            formulas += [*each.factors, *(side.value for side in each.dirichlet.sides)]
        timed = self.space.data.timings or any(formula.needs & TIME for formula in formulas)
        return self._lasting and not self.ruled and not timed

    def span(self, times: np.ndarray) -> int:
        """How many of `times`, from the first, one `update` serves."""
        return self.space.data.alike(times) if self._lasting and not self.ruled else 1

    def update(self, stage: Stage) -> None:
        epoch = self.space.data.epoch(stage.t)
        if self._lasting and epoch == self._epoch:
            return
        for kernel in self.kernels:
            kernel.field_addresses(stage.t)
        for i, transport in enumerate(self.transports):
            if (inflow := transport.inflow(stage)) is not None:
                self.stencils.set(i, inflow=inflow / self.space.mass)
            if not transport.separable:
                self._load(i, transport.matrix(stage)[None])
            elif self._epoch is None or (epoch != self._epoch and not transport.lasting):
                self._load(i, transport.terms(stage))
        self._epoch = epoch

    def _load(self, i: int, terms: np.ndarray) -> None:
        space, pattern, stencil = self.space, self.space.pattern, self.stencils.pointer + i
        given: np.ndarray | None = terms
        if i not in self._weights:
            self._pack(i, terms)
            given = None
        slicing.refill(stencil, space.owned, given, pattern.count, self._weights[i], self.speeds[i])
        self.speeds[i] = global_max(space.comm, self.speeds[i])

    def _pack(self, i: int, terms: np.ndarray) -> None:
        """The rows of fixed nodes are left empty."""
        space, pattern, transport = self.space, self.space.pattern, self.transports[i]
        self._weights[i] = weights = 1 / space.mass
        weights[transport.dirichlet.nodes] = 0
        kept, lengths = np.ones(pattern.count, bool), np.diff(pattern.indptr[: space.owned + 1])
        if transport.lasting:
            sizes = np.abs(terms).sum(axis=0)
            kept = ~(sizes <= np.repeat(_ZERO * sizes[pattern.diagonal], lengths))
        width = slicing.width()
        firsts = np.arange(0, space.owned, width)
        # Room for the most that a slice may take; what stays untouched costs no memory.
        room = 2 * int(np.maximum.reduceat(lengths, firsts).sum()) if space.owned else 0
        self.stencils.set(
            i, slices=np.zeros((len(firsts), 4), np.int32), terms=len(terms),
            offsets=np.zeros(room * width, np.int32), entries=np.zeros(room * width, np.int32),
            values=aligned(room, len(terms), width),
            fixed=transport.dirichlet.own_nodes, fixed_count=len(transport.dirichlet.own_nodes),
        )  # fmt: skip
        rows = pattern.indptr, pattern.indices, kept, terms, weights
        slicing.pack(self.stencils.pointer + i, space.owned, space.size, *rows, transport.lasting)

    def sharpen(self) -> None:
        """Bring the speeds of steady terms nearer the truth, by power iteration."""
        space, first = self.space, np.eye(len(self.speeds.T))[0]
        for i in (i for i, each in enumerate(self.transports) if each.lasting):
            x, rate = np.cos(space.ids * space.ids % 1009.0), 0.0
            for _ in range(_POWERS):
                out = np.zeros(space.size + slicing.width())
                slicing.transport(self.stencils.pointer + i, first, space.owned, x, out)
                rate = float(global_max(space.comm, np.abs(out[: space.owned]).max(initial=0)))
                space.halo.forward(x := out[: space.size] / (rate or 1))
            self.speeds[i, 0] = min(self.speeds[i, 0], _MARGIN * rate)

    def usual_stencils(self) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """What most rows of a grid share: values (species, slots, terms, width) and offsets.

        Also each species' other slices by their first rows, ending beyond the last.
        Off a grid there are no slots.
        """
        width, found = slicing.width(), []
        for i, transport in enumerate(self.transports):
            slices, values, offsets = (self.stencils.held(i, key) for key in _PACKED)
            slots, run, offset, slot = slices[_commonest(slices[:, 3])] if len(slices) else [0] * 4
            usual, values = slices[:, 3] == slot, values[slot : slot + slots]
            usual[transport.open_nodes[transport.open_nodes < self.space.owned] // width] = False
            level = np.allclose(values, values[..., :1], rtol=_SAME, atol=0)
            fits = run > 0 and level and slots <= _MOST_SLOTS and 2 * usual.sum() > len(usual)
            found.append((values[: slots * fits], offsets[offset:][: slots * fits], usual & fits))
        most = max(len(offsets) for _, offsets, _ in found) * (self.space.owned > _GRID)
        values = np.zeros((len(found), most, self.speeds.shape[1], width))
        offsets = np.zeros((len(found), most), np.int64)
        for i, (each, shifts, _) in enumerate(found if most else ()):
            values[i, : len(each), : each.shape[1]], offsets[i, : len(each)] = each, shifts
        return values, offsets, [width * np.flatnonzero([*~usual, 1, 1]) for _, _, usual in found]

    def at(self, times: Times, rows: slice = slice(None)) -> tuple[np.ndarray, np.ndarray | None]:
        """The factors of transport, and the values on fixed nodes, at these times."""
        values = times.values[rows]
        factors = np.zeros((len(values), *self.speeds.shape))
        factors[..., 0] = 1
        for i, each in enumerate(self._factors):
            if len(each) > 1:
                factors[:, i, : len(each)] = times.table(each)[rows]
        fixed = [
            each.dirichlet.values(values)
            for each in self.transports
            if len(each.dirichlet.own_nodes)
        ]
        return factors, np.hstack(fixed) if fixed else None

    def speed(self, factors: np.ndarray) -> float:
        """The fastest rate of transport, with any of these factors."""
        return float((np.abs(factors) * self.speeds).sum(axis=2).max())

    def counts(self) -> dict[str, object]:
        """What the structs of both steppers begin with."""
        return {
            "species": len(self.transports),
            "owned": self.space.owned,
            "size": self.space.size,
            "harvests": len(self.harvest.species),
            "scalar_count": self.scalar_count,
            "factor_count": self.speeds.shape[1],
            "fixed_count": self.fixed_starts[-1],
            "stencils": self.stencils,
            "terms": self.terms,
        }
