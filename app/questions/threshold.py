"""`threshold`: where an invasion rate changes sign."""

import math
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ecotone.errors import ComputationError, InputError, suggest
from ecotone.inputs.parameters import Parameters
from ecotone.inputs.reader import same_name
from ecotone.inputs.scenario import Scenario, ScenarioLike, load
from ecotone.inputs.values import Setup
from ecotone.longrun.answers import Threshold
from ecotone.longrun.community import Community, community
from ecotone.longrun.flows.flow import INFINITE_RATE, Rate
from ecotone.parallel import Comm, on_root, world
from ecotone.questions.analyse import UPWINDED, finite, on_rougher_mesh
from ecotone.questions.answering import Answer, answering, checked_range
from ecotone.questions.branch import branch
from ecotone.results.folder import PathLike
from ecotone.solvers.searches import root, sign_changes

_SCAN, _SCAN_SEASONS = 9, 3  # values tried at first; fewer where each costs many seasons in space
_NEAR_ENDS = 10.0 ** -np.arange(1, 10)  # shares of the range, tried if those all have one sign
_ASIDE = 0.01, 0.05, 0.25  # of the threshold: how far to either side plain runs look, in turn
_NEAR_ZERO = 1e-3  # of the range: the size that a threshold at 0 is given
_PRECISION = 1e-6  # relative, which is that of the printed digits
_GLANCE = 0.1  # of the usual search, for whether it holds on beyond the threshold


def required_invasion(found: Community, i: int) -> Rate:
    if i in found.roles.supplied:
        raise InputError(
            f"species.{found.names[i]}: something outside supplies it, so it is never"
            " absent and has no invasion rate; use `ecotone sweep`"
        )
    return found.invasion(i)


def threshold(
    scenario: ScenarioLike,
    species: str,
    vary: str,
    between: Sequence[float],
    *,
    out: PathLike | None = None,
    overwrite: bool = False,
    comm: Comm | None = None,
) -> Answer:
    """The value of the key `vary` at which `species` can just invade: threshold.json's content."""
    comm = world(comm)
    scenario = on_root(comm, lambda: load(scenario))
    if (name := same_name(species, scenario.species)) is None:
        raise InputError(f"--species: no species '{species}'; {suggest(species, scenario.species)}")
    low, high = checked_range(between, "--between")
    for end in (low, high):
        scenario.replace({vary: end})
    options = {"--species": name, "--vary": vary, "--between": (low, high)}
    names = ["threshold.json", "threshold.png"]
    with answering(comm, out, "threshold", scenario, options, names, overwrite) as record:
        return record.keep(_Search(scenario, name, vary, low, high, comm).answer())


class _Search:
    def __init__(
        self, scenario: Scenario, name: str, key: str, low: float, high: float, comm: Comm
    ) -> None:
        self.scenario, self.name, self.key, self.comm = scenario, name, key, comm
        self.low, self.high, self.index = low, high, scenario.species.index(name)
        self.tried: dict[float, Rate] = {}
        self.parameters, self.who = Parameters(scenario, [key]), name

    def setup(self, value: float) -> Setup:
        return self.parameters.at([value])

    def rate(self, value: float) -> Rate:
        if value not in self.tried:
            with community(self.setup(value), self.comm) as found:
                self.tried[value] = rate = required_invasion(found, self.index)
                rate.shape = None
                self.costly = bool(found.flow.period and found.flow.space.dimension)
                if len(group := found.roles.groups[self.index]) > 1:
                    others = ", ".join(found.names[i] for i in group if i != self.index)
                    self.who = f"{self.name} (with {others})"
        return self.tried[value]

    def number(self, value: float) -> float:
        if math.isnan((rate := self.rate(value)).value):
            raise ComputationError(
                f"at {self.key} = {value:g}, {self.name} has no invasion rate: {rate.reason};"
                " narrow the range, or use `ecotone sweep`"
            )
        return float(np.clip(rate.value, -INFINITE_RATE, INFINITE_RATE))

    def brackets(self, shares: Any) -> list[tuple[float, float]]:
        """Between neighbours, of all values tried, whose rates have opposite signs beyond doubt."""
        for share in shares:
            self.rate(float((1 - share) * self.low + share * self.high))
        signed = [value for value, rate in self.tried.items() if abs(rate.value) > rate.error]
        return sign_changes(self.number, signed)

    def answer(self) -> Threshold:
        self.rate(self.low)
        brackets = self.brackets(np.linspace(0, 1, _SCAN_SEASONS if self.costly else _SCAN))
        brackets = brackets or self.brackets(np.linspace(0, 1, _SCAN))
        if not (brackets or self.costly):
            brackets = self.brackets([*_NEAR_ENDS, *(1 - _NEAR_ENDS[:2])])
        if not brackets:
            largest = max(map(self.number, (self.low, self.high)), key=abs)
            sign = "positive" if largest > 0 else "negative" if largest < 0 else "0"
            ends = [self.rate(end).value for end in (self.low, self.high)]
            instead = ", or use `ecotone branch` for where a stock collapses" if largest < 0 else ""
            raise InputError(
                f"--between: the invasion rate of {self.name} does not change sign: it is {sign}"
                f" at {len(self.tried)} values of {self.key} from {self.low:g} ({ends[0]:.3g}) to"
                f" {self.high:g} ({ends[1]:.3g}). Widen the range{instead}"
            )
        rounding = 1e-15 * (self.high - self.low)
        value, *others = (root(self.number, *pair, rounding, _PRECISION) for pair in brackets)
        side = "below" if self.number(brackets[0][0]) > 0 else "above"
        checks, doubt, note = self.confirm(value, side, min(others, default=math.inf))
        verb = "invade" if len(self.scenario.species) > 1 else "persist"
        sentence = f"{self.who} can {verb} while {self.key} is {side} {value:.6g}."
        if (error := self.error(value, checks)) and error > 1e-6 * abs(value):
            sentence += f" That is uncertain by about {error:.1g}."
        if others:
            sentence += f" The sign changes again at {', '.join(f'{v:.6g}' for v in others)}."
        collapse = self.collapse(value, side) if note and not doubt else None
        if collapse is not None:
            note += f" The established state tips at {collapse:.6g}."
        return {
            "species": self.name,
            "key": self.key,
            "value": None if doubt else value,
            "positive": None if doubt else side,
            "error": None if doubt else error,
            "others": others,
            "collapse": collapse,
            "forward": checks,
            "tried": [
                [v, r.value] for v, r in sorted(self.tried.items()) if math.isfinite(r.value)
            ],
            "sentence": f"Undecided: {doubt}." if doubt else sentence + note,
        }

    def confirm(self, value: float, side: str, limit: float) -> tuple[list[Any], str | None, str]:
        """Plain runs on either side: (value, growth when rare) of each, any doubt, and any note."""
        size = _NEAR_ZERO * (self.high - self.low) if self.is_zero(value) else abs(value)
        for share in _ASIDE:
            step, note = min(share * size, (limit - value) / 2), ""
            checks: list[Any] = []
            for at in (max(self.low, value - step), min(self.high, value + step)):
                with community(self.setup(at), self.comm) as found:
                    if found.upwinded:
                        return [], UPWINDED, ""
                    self.tried[at], state = found.invasion(self.index), found.residents(self.index)
                    seen = self.tried[at].value
                    if math.isfinite(seen):
                        seen = found.measured(self.index, state)[0]
                    checks.append([at, seen])
                    system = found.flow.equations.system
                    if seen < 0 and (
                        not system.model.self_limiting or system.ruled or system.has_terms
                    ):
                        end = found.long_run(budget=_GLANCE)
                        if end.kind in ("steady", "cycle") and self.index in end.present:
                            note = " That is when rare: from its own start, it holds on beyond."
            (_, below), (_, above) = checks
            checks = [[at, finite(seen)] for at, seen in checks]
            if below * above < 0 and (below > 0) == (side == "below"):
                return checks, None, note
        return (
            checks,
            f"plain runs on either side of {self.key} = {value:.4g} do not bear it out",
            "",
        )

    def is_zero(self, value: float) -> bool:
        """Whether a root cannot be told from 0. It then has no size of its own to step aside by."""
        if not (self.low <= 0 <= self.high and abs(value) < _NEAR_ZERO * (self.high - self.low)):
            return False
        rate = self.rate(0.0)
        return abs(value) < 1e-12 * (self.high - self.low) or abs(rate.value) <= rate.error

    def collapse(self, value: float, side: str) -> float | None:
        """The first tipping point beyond `value`. Seasons and events have no branch to follow."""
        way = "rising" if side == "below" else "falling"
        with suppress(InputError, ComputationError):
            found = branch(self.scenario, {self.key: (self.low, self.high)}, comm=self.comm)
            tips = (tip["value"] for tip in found["tipping"] if tip["direction"] == way)
            beyond = (tip for tip in tips if (tip > value) == (side == "below"))
            return min(beyond, key=lambda tip: abs(tip - value), default=None)
        return None

    def error(self, value: float, checks: list[Any]) -> float | None:
        """The rate's own error and how far it moves on a rougher mesh, over its slope."""
        if not checks or None in (checks[0][1], checks[1][1]):
            return None
        (a, first), (b, last) = checks
        rate = self.rate(value)
        rough = (
            on_rougher_mesh(self.setup(value), self.comm, lambda c: c.invasion(self.index)) or rate
        )
        return finite((abs(rough.value - rate.value) + rate.error) * (b - a) / abs(last - first))
