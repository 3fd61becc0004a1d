"""One step of an explicit Runge-Kutta pair with lumped mass, and its error estimate.

`PlainStep` is the textbook's loop over the stages. `ExplicitStep` gives the same from
loops/explicit.c, in which the stages follow each other through the mesh while it is in the cache.
"""

import math
import operator
from collections.abc import Iterable
from functools import cache, reduce

import numpy as np

from ecotone.formulas.expression import Expr, density, number
from ecotone.kernels.native import Loops, Struct, aligned, constant
from ecotone.kernels.pointwise import Kernel
from ecotone.space.operators.dynamics import Dynamics
from ecotone.space.operators.equations import Equations
from ecotone.space.operators.lumped import Lumped
from ecotone.space.operators.state import Stage, Times
from ecotone.steppers.adaptive.attempt import StepAttempt
from ecotone.steppers.adaptive.tableaus import Tableau

_CHUNK, _STAGES, _USUAL = (constant("explicit.c", name) for name in ("CHUNK", "STAGES", "USUAL"))
_LINE = 8  # doubles in a line of the cache
_APART = 72  # rows that lie a multiple of 4 kB apart would collide in cache

loops = Loops("explicit")


def _butcher_rows(pair: Tableau) -> np.ndarray:
    """Row s weighs the derivatives up to stage s, for the next state or, in the end, the error."""
    return np.vstack([pair.explicit[1:], pair.weights - pair.embedded])


@cache
def _shu_osher(pair: Tableau) -> np.ndarray:
    """Shu and Osher's form: past derivatives are sums of the states' departures from the start.

    So they need not be kept. A stage's row weighs its derivative, the start, its own departure, and
    then those of the states before it.
    """
    rows = _butcher_rows(pair)
    mixing = np.linalg.solve(rows[:-1, :-1].T, np.tril(rows, -1)[:, :-1].T).T
    whole, own = np.arange(_STAGES) < _STAGES - 1, np.append(0, np.diagonal(mixing, -1))
    return np.column_stack([np.diagonal(rows), whole, own, np.tril(mixing, -2)[:, :-1]])


def _chain(terms: Iterable[Expr]) -> Expr:
    """A sum in which each product is added as it is made."""
    return reduce(operator.add, terms)


def _stage_kernel(equations: Equations, reactions: list[Expr], slots: int, earlier: int) -> Kernel:
    """Reaction, usual stencil and the sum of a stage in one loop. See loops/explicit.c.

    The stencil has so many `slots`, or none off a grid. The stage reads so many `earlier` states.
    Its scalars begin with a row of `_shu_osher`, and each species' stencil.
    """
    step, start_weight, *weights = scalars = [number(0) for _ in range(_STAGES + 1)]
    marker = number(_USUAL)  # in place of a row's movement, where it has the usual stencil
    outputs, states = [], list[Expr]()
    for name, reaction in zip(equations.names, reactions, strict=True):
        u = density(name)
        unusual, *others = (density(name, str(k)) for k in range(earlier + max(1, slots)))
        before, neighbours = others[:earlier], others[earlier:]
        stencil, movement = [number(0) for _ in range(slots)], unusual
        if slots:
            usual = _chain(w * value for w, value in zip(stencil, [u, *neighbours], strict=True))
            movement = Expr("where", Expr("==", unusual, marker), usual, unusual)
        start, *later = *before, u
        newest_first = [*later[-1:], *later[:-1]]
        departures = [w * (state - start) for w, state in zip(weights, newest_first, strict=False)]
        outputs.append(start_weight * start + _chain([*departures, step * (reaction + movement)]))
        states += [u, unusual, *others]
        scalars = scalars + stencil
    sampler = equations.assembly.sampler
    return Kernel(outputs, sampler, lambda node: node.op == "density", states + scalars)


def _stage_kernels(dynamics: Dynamics, slots: int) -> list[Kernel]:
    """On a grid, memory is the limit, so each stage reads no more states than it needs."""
    equations, reactions = dynamics.equations, dynamics.sampled_reactions
    counts = [stage if slots else _STAGES - 1 for stage in range(_STAGES)]
    kernels = {count: _stage_kernel(equations, reactions, slots, count) for count in set(counts)}
    return [kernels[count] for count in counts]


def _first_in_each_chunk(unusual: list[np.ndarray], nodes: int) -> np.ndarray:
    """By species and chunk: where its `unusual` rows begin, among those of all species."""
    chunks = np.arange(nodes // _CHUNK + 1) * _CHUNK
    earlier_species = np.cumsum([0, *map(len, unusual[:-1])])[:, None]
    return np.asarray(earlier_species + [rows.searchsorted(chunks) for rows in unusual])


class ExplicitStep:
    """All stages in one pass over the nodes, unless ranks or formulas must act between them.

    If it `keeps_stages`, `stages` are the states of the last step, until the next one.
    """

    def __init__(self, dynamics: Dynamics, u: np.ndarray, keeps_stages: bool) -> None:
        self.keeps_stages, self.stages = keeps_stages, list[np.ndarray]()
        self.equations, self.space = equations, space = dynamics.equations, dynamics.space
        self.lumped, self.movement_speed = Lumped(equations, loops, u), 0.0
        self.lumped.sharpen()
        self._usual, offsets, unusual = self.lumped.usual_stencils()
        self.lumped.use(_stage_kernels(dynamics, slots=offsets.shape[1]))
        self._stride = _LINE * math.ceil(space.size / _LINE)
        self._products = np.zeros((_STAGES, len(equations.harvest.species)))
        self._largest = np.zeros((2, len(u)), np.int64)  # the bits of sizes, and of errors
        scratch = aligned(len(u), 2, _CHUNK)
        scratch[:] = _USUAL
        self._step = loops.struct(
            "Step",
            **self.lumped.counts(),
            slots=offsets.shape[1],
            offsets=offsets,
            unusual=np.concatenate(unusual),
            firsts=_first_in_each_chunk(unusual, space.owned),
            scratch=scratch,
            harvested=equations.harvest.species,
            products=self._products,
            largest=self._largest,
        )
        self._layouts: dict[bool, tuple[Struct, list[np.ndarray]]] = {}
        # Python runs slowly between steps, with the caches full of fields, so it does little.
        self._prepared_for: Tableau | None = None
        self._steady = self.lumped.steady and space.comm.size == 1

    def _layout(self) -> tuple[Struct, list[np.ndarray]]:
        """The states within a step: rings where no more is needed, and else whole fields."""
        if (rings := self._fused and not self.keeps_stages) not in self._layouts:
            reach = max(each.reach for each in self.lumped.stencils.pointer)
            self._step.set(lag=(lag := _CHUNK * math.ceil(reach / _CHUNK)))
            states, arrays = loops.struct("Fields", _STAGES), []
            ring = (_STAGES + 1) * lag * rings  # the last stage still needs the first's rows
            stride = ring + 2 * lag + _APART if rings else self._stride
            for s in range(1, _STAGES - 1):
                arrays.append(aligned(len(self._usual), stride))
                states.set(s, data=arrays[-1], stride=stride, ring=ring, margin=lag * rings)
            self._layouts[rings] = states, arrays
        return self._layouts[rings]

    def _prepare(self, pair: Tableau, times: Times) -> None:
        """All that depends on the times of the stages, and not on the densities."""
        lumped, harvest = self.lumped, self.equations.harvest
        self._fused = self.space.comm.size == 1 and lumped.span(times.values) == _STAGES
        self._factors, fixed = lumped.at(times)
        stencils = -(self._usual[..., 0] @ self._factors[..., None]).reshape(_STAGES, -1)
        self._first_of_model = _STAGES + 1 + stencils.shape[1]  # where the model's scalars begin
        rest = times.table(lumped.kernels[0].scalars)[:, self._first_of_model :]
        self._scalars = np.column_stack([_shu_osher(pair), stencils, rest])
        self._yields = pair.weights[:, None] * times.table(harvest.factors)
        states = self._layout()[0]
        self._step.set(
            states=states, scalars=self._scalars, factors=self._factors, fixed_values=fixed
        )

    def __call__(self, pair: Tableau, times: Times, h: float, u: np.ndarray) -> StepAttempt:
        if self._prepared_for is not pair:
            self._prepare(pair, times)
        states, between = self._layout()
        # Each species starts on a line of the cache, so its rows are not one contiguous array.
        new = aligned(len(u), self._stride, zeros=False)[:, : self.space.size]
        u = u if u.strides[1] == u.itemsize else u.copy()
        states.set(0, data=u[0], stride=u.strides[0] // u.itemsize)
        states.set(_STAGES - 1, data=new[0], stride=self._stride)
        self._scalars[:, 0] = h * _shu_osher(pair)[:, 0]
        if self._prepared_for is pair:
            loops.advance(self._step, 0, _STAGES)
        else:
            self._stages(times, [u] if self._fused else [u, *between, new])
        if self.keeps_stages:
            self.stages = [u, *(each[:, : self.space.size] for each in between), new]
        self._prepared_for = pair if self._steady else None
        sizes, errors = self._largest.view(float).copy()
        catch = np.zeros(len(u))
        if self._products.size:
            catch = h * self.equations.harvest.by_species(self._yields * self._products).sum(axis=0)
        return StepAttempt(new, errors, catch, sizes)

    def _stages(self, times: Times, states: list[np.ndarray]) -> None:
        """Stop at each of these `states`, to bring the tables up to date."""
        equations, lumped = self.equations, self.lumped
        for s, padded in enumerate(states):
            fields = padded[:, : self.space.size]
            if s:
                self.space.halo.forward(fields)
            lumped.update(stage := Stage(times, s, equations.index, fields[None]))
            if equations.totals.nodes:
                scalars = equations.totals.measure(stage).scalars(lumped.kernels[0].scalars)
                self._scalars[s, self._first_of_model :] = scalars[self._first_of_model :]
            self._step.set(weights=equations.harvest.weights(stage.t))
            loops.advance(self._step, s, _STAGES if self._fused else s + 1)
            equations.harvest.fill(self._products[s], stage)
        self.movement_speed = lumped.speed(self._factors)


class PlainStep:
    """The same step from `Dynamics.rhs`, for `solver = "lu"`."""

    def __init__(self, dynamics: Dynamics, u: np.ndarray, keeps_stages: bool) -> None:
        self.keeps_stages, self.stages = keeps_stages, list[np.ndarray]()
        self.dynamics, self.equations, self.space = dynamics, dynamics.equations, dynamics.space
        self._bounds, self.movement_speed = Lumped(self.equations, loops, u), 0.0
        self._bounds.sharpen()

    def __call__(self, pair: Tableau, times: Times, h: float, u: np.ndarray) -> StepAttempt:
        space, equations, rows = self.space, self.equations, _butcher_rows(pair)
        derivatives, catch, fields = np.zeros((_STAGES, *u.shape)), np.zeros(len(u)), u
        self.stages = []
        for s in range(_STAGES):
            if s:
                fields = u + h * np.tensordot(rows[s - 1], derivatives, 1)
                space.halo.forward(fields)
                equations.impose(times.values[s], fields)
            stage = Stage(times, s, equations.index, fields[None])
            if self.keeps_stages:
                self.stages.append(fields)
            derivatives[s, :, : space.owned] = self.dynamics.rhs(stage) / space.mass[: space.owned]
            catch += h * pair.weights[s] * equations.harvest.at(stage)
        self._bounds.update(stage)
        self.movement_speed = self._bounds.speed(self._bounds.at(times)[0])
        return StepAttempt.of(
            fields, h * np.tensordot(rows[-1], derivatives, 1), catch, space.owned
        )
