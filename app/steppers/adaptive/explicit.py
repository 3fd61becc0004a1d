"""One explicit step with lumped mass, and its error estimate."""

import math
import operator
from collections.abc import Iterable
from functools import cache, reduce

import numpy as np

from ecotone.formulas.expression import Expr, density, number
from ecotone.formulas.symbolic import trace
from ecotone.kernels.native import Loops, Struct, aligned, constant
from ecotone.kernels.pointwise import Kernel
from ecotone.space.operators.dynamics import Dynamics
from ecotone.space.operators.equations import Equations
from ecotone.space.operators.lumped import Lumped
from ecotone.space.operators.reactions import change_terms
from ecotone.space.operators.state import Stage, Times
from ecotone.steppers.adaptive.attempt import Trial
from ecotone.steppers.adaptive.tableaus import Tableau

_CHUNK, _STAGES, _USUAL = (constant("explicit.c", name) for name in ("CHUNK", "STAGES", "USUAL"))
_LINE = 8  # doubles in a line of the cache
_APART = 72  # rows that lie a multiple of 4 kB apart would collide in cache

loops = Loops("explicit")


def _following(pair: Tableau) -> np.ndarray:
    """Row s weighs the slopes up to stage s, for the next state or, in the end, the error."""
    return np.vstack([pair.explicit[1:], pair.weights - pair.embedded])


@cache
def _weights(pair: Tableau) -> np.ndarray:
    """Shu and Osher's form: earlier slopes are sums of the states' departures from the start.

    So they need not be kept. A stage's row weighs its slope, the start, its own departure, and
    then those of the states before it.
    """
    rows = _following(pair)
    mixing = np.linalg.solve(rows[:-1, :-1].T, np.tril(rows, -1)[:, :-1].T).T
    whole, own = np.arange(_STAGES) < _STAGES - 1, np.append(0, np.diagonal(mixing, -1))
    return np.column_stack([np.diagonal(rows), whole, own, np.tril(mixing, -2)[:, :-1]])


def _chain(terms: Iterable[Expr]) -> Expr:
    """A sum in which each product is added as it is made."""
    return reduce(operator.add, terms)


def _stage_kernel(equations: Equations, slopes: list[Expr], slots: int, earlier: int) -> Kernel:
    """Reaction, usual stencil and the sum of a stage in one loop. See loops/explicit.c.

    Its scalars begin with a row of `_weights`, and each species' stencil.
    """
    step, whole, *weights = scalars = [number(0) for _ in range(_STAGES + 1)]
    outputs, states, marker = [], list[Expr](), number(_USUAL)
    for name, reaction in zip(equations.names, slopes, strict=True):
        count = earlier + max(1, slots)
        x, own, *others = density(name), *(density(name, str(k)) for k in range(count))
        stencil, moved = [number(0) for _ in range(slots)], own
        if slots:
            usual = _chain(w * u for w, u in zip(stencil, [x, *others[earlier:]], strict=True))
            moved = Expr("where", Expr("==", own, marker), usual, own)
        start, *later = *others[:earlier], x
        pairs = zip(weights, [*later[-1:], *later[:-1]], strict=False)
        change = _chain([*(w * (u - start) for w, u in pairs), step * (reaction + moved)])
        outputs.append(whole * start + change)
        states, scalars = [*states, x, own, *others], scalars + stencil
    sampler = equations.assembly.sampler
    return Kernel(outputs, sampler, lambda node: node.op == "density", states + scalars)


class ExplicitStep:
    """All stages in one pass over the nodes, unless ranks or formulas must act between them."""

    def __init__(self, dynamics: Dynamics, u: np.ndarray) -> None:
        self.equations, self.space = equations, space = dynamics.equations, dynamics.space
        self.lumped, self.movement_speed = Lumped(equations, loops, u), 0.0
        self.lumped.sharpen()
        self._usual, offsets, unusual = self.lumped.usual_stencils()
        builders = (change_terms(equations.system, name) for name in equations.names)
        slopes, slots = [trace(each, space.blended)[1] for each in builders], offsets.shape[1]
        # On a grid loads are the limit, so each stage has a loop with no more than it needs.
        counts = [s if slots else _STAGES - 1 for s in range(_STAGES)]
        kernels = {n: _stage_kernel(equations, slopes, slots, n) for n in set(counts)}
        self.lumped.use([kernels[n] for n in counts])
        count, self._stride = len(u), _LINE * math.ceil(space.size / _LINE)
        self._products = np.zeros((_STAGES, len(equations.harvest.species)))
        self._largest = np.zeros((2, count), np.int64)
        chunks = np.arange(space.owned // _CHUNK + 1) * _CHUNK
        (scratch := aligned(count, 2, _CHUNK))[:] = _USUAL
        firsts = [each.searchsorted(chunks) for each in unusual]
        befores = np.cumsum([0, *map(len, unusual[:-1])])[:, None]
        self._step = loops.struct(
            "Step", **self.lumped.counts(), slots=slots,
            offsets=offsets, unusual=np.concatenate(unusual),
            firsts=befores + firsts,
            scratch=scratch, harvested=equations.harvest.species,
            products=self._products, largest=self._largest,
        )  # fmt: skip
        self._layouts: dict[bool, tuple[Struct, list[np.ndarray]]] = {}
        # Python runs slowly between steps, with the caches full of fields, so it does little.
        self._ready: Tableau | None = None
        self._steady = self.lumped.steady and space.comm.size == 1

    def _layout(self, together: bool) -> tuple[Struct, list[np.ndarray]]:
        """The states within a step: rings if the stages go `together`, and else whole fields."""
        if together not in self._layouts:
            reach = max(each.reach for each in self.lumped.stencils.pointer)
            self._step.set(lag=(lag := _CHUNK * math.ceil(reach / _CHUNK)))
            states, arrays = loops.struct("Fields", _STAGES), []
            ring = (_STAGES + 1) * lag * together  # the last stage still needs the first's rows
            stride = ring + 2 * lag + _APART if together else self._stride
            for s in range(1, _STAGES - 1):
                arrays.append(aligned(len(self._usual), stride))
                states.set(s, data=arrays[-1], stride=stride, ring=ring, margin=lag * together)
            self._layouts[together] = states, arrays
        return self._layouts[together]

    def _prepare(self, pair: Tableau, times: Times) -> None:
        """All that depends on the times of the stages, and not on the densities."""
        lumped, harvest = self.lumped, self.equations.harvest
        self._together = self.space.comm.size == 1 and lumped.span(times.values) == _STAGES
        self._factors, fixed = lumped.at(times)
        stencils = -(self._usual[..., 0] @ self._factors[..., None]).reshape(_STAGES, -1)
        self._own = _STAGES + 1 + stencils.shape[1]  # where the model's scalars begin
        rest = times.table(lumped.kernels[0].scalars)[:, self._own :]
        self._scalars = np.column_stack([_weights(pair), stencils, rest])
        self._yields = pair.weights[:, None] * times.table(harvest.factors)
        states = self._layout(self._together)[0]
        self._step.set(
            states=states, scalars=self._scalars, factors=self._factors, fixed_values=fixed
        )

    def __call__(self, pair: Tableau, times: Times, h: float, u: np.ndarray) -> Trial:
        if self._ready is not pair:
            self._prepare(pair, times)
        states, between = self._layout(self._together)
        # Each species starts on a line of the cache, so its rows are not one contiguous array.
        new = aligned(len(u), self._stride, zeros=False)[:, : self.space.size]
        u = u if u.strides[1] == u.itemsize else u.copy()
        states.set(0, data=u[0], stride=u.strides[0] // u.itemsize)
        states.set(_STAGES - 1, data=new[0], stride=self._stride)
        self._scalars[:, 0] = h * _weights(pair)[:, 0]
        if self._ready is pair:
            loops.advance(self._step, 0, _STAGES)
        else:
            self._stages(times, [u] if self._together else [u, *between, new])
        self._ready = pair if self._steady else None
        sizes, errors = self._largest.view(float).copy()
        catch = np.zeros(len(u))
        if self._products.size:
            catch = h * self.equations.harvest.by_species(self._yields * self._products).sum(axis=0)
        return Trial(new, errors, catch, sizes)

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
                self._scalars[s, self._own :] = scalars[self._own :]
            self._step.set(weights=equations.harvest.weights(stage.t))
            loops.advance(self._step, s, _STAGES if self._together else s + 1)
            equations.harvest.fill(self._products[s], stage)
        self.movement_speed = lumped.speed(self._factors)


class PlainStep:
    """The same step from `Dynamics.force`, for `solver = "lu"`."""

    def __init__(self, dynamics: Dynamics, u: np.ndarray) -> None:
        self.dynamics, self.equations, self.space = dynamics, dynamics.equations, dynamics.space
        self._bounds, self.movement_speed = Lumped(self.equations, loops, u), 0.0
        self._bounds.sharpen()

    def __call__(self, pair: Tableau, times: Times, h: float, u: np.ndarray) -> Trial:
        space, equations, rows = self.space, self.equations, _following(pair)
        slopes, catch, fields = np.zeros((_STAGES, *u.shape)), np.zeros(len(u)), u
        for s in range(_STAGES):
            if s:
                fields = u + h * np.tensordot(rows[s - 1], slopes, 1)
                space.halo.forward(fields)
                equations.impose(times.values[s], fields)
            stage = Stage(times, s, equations.index, fields[None])
            slopes[s, :, : space.owned] = self.dynamics.force(stage) / space.mass[: space.owned]
            catch += h * pair.weights[s] * equations.harvest.at(stage)
        self._bounds.update(stage)
        self.movement_speed = self._bounds.speed(self._bounds.at(times)[0])
        return Trial.of(fields, h * np.tensordot(rows[-1], slopes, 1), catch, space.owned)
