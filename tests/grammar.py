"""Seeded models from a grammar of ecological terms, with answers by SciPy alone.

Each term is one text, in densities and times of order 1. Ecotone gets it in awkward units; here
Python evaluates it as it stands. Nothing is imported from Ecotone.
"""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import eigh_tridiagonal
from scipy.sparse import diags_array

LONG = 600
NUMPY = {name: getattr(np, name) for name in ("exp", "expm1", "log", "sin", "mod", "pi")}
GROWTH = {  # per capita
    "logistic": lambda d: f"{d(0.5, 2)}*(1 - U)",
    "theta": lambda d: f"{d(0.5, 2)}*(1 - U**{d(0.3, 3)})",
    "gompertz": lambda d: f"{d(0.3, 1)}*log(1/U)",
    "beverton-holt": lambda d: f"{d(1.5, 3)}/(1 + {d(1, 4)}*U) - {d(0.3, 1)}",
    "ricker": lambda d: f"{d(1.5, 3)}*exp(-U) - {d(0.3, 1)}",
    "allee": lambda d: f"{d(2, 6)}*(1 - U)*(U - {d(0.02, 0.5)})",
    "mates": lambda d: f"{d(1.5, 3)}*U/(U + {d(0.02, 0.3)}) - {d(0.1, 0.5)} - U",
}
RESPONSE = {  # prey eaten per predator
    "linear": lambda d: f"{d(0.5, 2)}*u",
    "holling": lambda d: f"{d(0.5, 2)}*u/(u + {d(0.2, 1)})",
    "sigmoid": lambda d: f"{d(0.5, 2)}*u**2/(u**2 + {d(0.05, 0.5)})",
    "ivlev": lambda d: f"{d(0.5, 2)}*(1 - exp(-{d(1, 4)}*u))",
    "beddington": lambda d: f"{d(0.5, 2)}*u/(u + {d(0.1, 1)}*v + {d(0.1, 1)})",
    "ratio": lambda d: f"{d(0.5, 3)}*u/(u + v)",
}


@dataclass
class Model:
    reactions: dict
    start: list
    fished: str
    effort: float
    units: dict  # of each density, and of "t"
    widest: float  # effort in the range that Ecotone is given
    period: float | None = None
    season: str = "1"  # when the fishery is open
    edges: list = field(default_factory=list)  # of that season
    river: tuple | None = None  # length, drift, cells; diffusion is 1

    def tables(self):
        """The scenario. Parameters carry the units, and the species are U and V."""
        clock = self.units["t"]
        parameters = {name: f"{name.upper()}/{self.units[name]!r}" for name in self.reactions}
        parameters |= {"s": f"t/{clock!r}", "E": self.effort / clock}
        species = {
            name.upper(): {
                "reaction": f"{self.units[name] / clock!r}*({text})",
                "initial": level * self.units[name],
            }
            for (name, text), level in zip(self.reactions.items(), self.start, strict=True)
        }
        species[self.fished.upper()]["effort"] = f"E*{self.season}"
        domain = {"shape": "point"}
        if self.river:
            length, drift, cells = self.river
            domain = {"shape": "interval", "x": [0, length], "cells": cells}
            species["U"] |= {"diffusion": 1 / clock, "velocity": drift / clock}
            species["U"]["boundary"] = {"right": {"value": 0}}
        return {
            "model": {"kind": "custom"},
            "parameters": parameters,
            "domain": domain,
            "time": {"end": 20 * clock, "period": self.period and self.period * clock},
            "species": species,
        }

    def terms(self, s, densities, efforts):
        known = NUMPY | dict(zip(self.reactions, densities, strict=True)) | {"s": s}
        taken = efforts * eval(self._open, known) * known[self.fished]
        changes = [eval(code, known) - taken * (n == self.fished) for n, code in self._code.items()]
        return np.array(changes), taken

    def __post_init__(self):
        exact = {name: text.replace("1 - exp(", "-expm1(") for name, text in self.reactions.items()}
        self._code = {name: compile(text, name, "eval") for name, text in exact.items()}
        self._open = compile(self.season, "season", "eval")

    def movement(self):
        """Finite volumes: nothing enters at the top, and the bottom is lethal."""
        length, drift, cells = self.river
        h = length / cells
        down, up = 1 / h**2 + drift / (2 * h), 1 / h**2 - drift / (2 * h)
        middle, above = np.full(cells, -down - up), np.full(cells - 1, up)
        middle[0], above[0] = -2 * down, 2 * up
        return np.full(cells - 1, down), middle, above, h * np.append(0.5, np.ones(cells - 1))

    def river_rate(self):
        below, middle, above, _ = self.movement()
        growth = self.terms(0, [np.float64(1e-300)], self.effort)[0][0] / 1e-300
        return eigh_tridiagonal(middle, np.sqrt(below * above), eigvals_only=True).max() + growth

    def follow(self, starts, efforts, times, tolerance=1e-6):
        """Logs of the means (times, species, runs), and the catch (times, runs), of many runs."""
        if self.river:
            runs = [self._down_river(s, e, times) for s, e in zip(starts[0], efforts, strict=True)]
            return np.log(np.array(runs)[:, 0].T[:, None]), np.array(runs)[:, 1].T

        def slopes(s, state, inside):
            # Long doubles reach 1e-4900, so no species is ever rounded to 0.
            densities = np.exp(
                state.reshape(-1, len(efforts))[:-1].clip(-4000, 50), dtype=np.longdouble
            )
            changes, taken = self.terms(np.clip(s, *inside), densities, efforts)
            return np.vstack([changes / densities, taken]).astype(float).ravel()

        laps = np.arange(0, times[-1], self.period or times[-1])[:, None]
        stops = np.unique(np.append((laps + self.edges).clip(max=times[-1]), [0, times[-1]]))
        method = "DOP853" if max(efforts) <= 3 else "LSODA"
        state, found = np.append(np.log(starts), 0 * efforts), []
        for a, b in pairwise(stops):
            wanted = np.append(times[(a <= times) & (times < b)], b)
            with np.errstate(all="ignore"):
                run = solve_ivp(
                    slopes, (a, b), state, method, wanted, args=[(a + 1e-9, b - 1e-9)],
                    rtol=1e-12, atol=tolerance, max_step=(self.period or np.inf) / 4,
                )  # fmt: skip
            state, found = run.y[:, -1], [*found, *run.y.T[:-1]]
        states = np.reshape([*found, state], (len(times), -1, len(efforts)))
        return states[:, :-1], states[:, -1]

    def _down_river(self, level, effort, times):
        *bands, weights = self.movement()
        matrix = diags_array(bands, offsets=[-1, 0, 1]).tocsr()

        def slopes(s, u):
            return matrix @ u + self.terms(s, [np.maximum(u, 1e-300)], effort)[0][0]

        start = np.full(len(weights), level)
        options = {"rtol": 1e-9, "atol": 1e-40, "lband": 1, "uband": 1}
        totals = weights @ solve_ivp(slopes, (0, times[-1]), start, "LSODA", times, **options).y
        caught = np.append(0, np.cumsum(np.diff(times) * (totals[1:] + totals[:-1]) / 2))
        return np.maximum(totals / self.river[0], 1e-300), effort * caught

    def fates(self, starts, efforts):
        """Per run: who is left, and the yield. Either is None where that is not clear yet."""
        step = self.period or 0.5
        times = step * np.arange(4 * int(LONG / 4 / step) + 1)
        logs, catch = self.follow(np.array(starts, dtype=float).T, np.array(efforts), times)
        quarter = len(times) // 4
        window = np.hanning(quarter + 2)[1:-1] ** 2

        def slope(table, k):
            steps = np.diff(table[k * quarter : (k + 1) * quarter + 1], axis=0)
            return np.tensordot(window, steps, 1) / (window.sum() * step)

        growth, high = slope(logs, 3), logs[3 * quarter :].max(axis=0)
        alive = (np.abs(growth) < 2e-4) & (np.abs(slope(logs, 2)) < 1e-3) & (high > -60)
        gone = (growth < -4e-3) & (high < logs[2 * quarter : 3 * quarter].max(axis=0)) & (high < -7)
        gone |= high < (-60 if self.river else -600)
        names, yields, before = (
            np.array([*map(str.upper, self.reactions)]),
            *(slope(catch, k) for k in (3, 2)),
        )
        clear = (alive | gone).all(axis=0)
        left = [
            names[each].tolist() if sure else None
            for each, sure in zip(alive.T, clear, strict=True)
        ]
        # A yield is level also while a rare species is still on its way back.
        settled = clear & (np.abs(yields - before) <= 1e-3 * yields + 1e-9)
        return left, [y if sure else None for y, sure in zip(yields, settled, strict=True)]


def draw(seed):
    rng = np.random.default_rng(seed)

    def d(low, high):
        return float(f"{np.exp(rng.uniform(np.log(low), np.log(high))):.3g}")

    def pick(table, without=()):
        return table[rng.choice([name for name in table if name not in without])](d)

    family = rng.choice(["one", "stages", "prey", "rivals", "river"], p=[0.3, 0.15, 0.3, 0.15, 0.1])
    keys, pace = {}, "1"
    if family != "river" and rng.random() < 0.3:
        period = keys["period"] = d(2, 8)
        opens, share = d(0.1, 0.6) * period, d(0.003, 0.3)
        if (kind := rng.integers(3)) == 0:
            pace = f"(1 + {d(0.2, 0.9)}*sin(2*pi*s/{period}))"
        elif kind == 1:
            keys["edges"] = [opens, opens + share * period]
            keys["season"] = (
                f"(mod(s, {period}) > {opens})*(mod(s, {period}) < {keys['edges'][1]})/{share}"
            )
        else:
            width = share * period / 8
            keys["edges"] = [opens - min(opens, 6 * width), opens, opens + 6 * width]
            keys["season"] = f"exp(-((mod(s, {period}) - {opens})/{width})**2)*{4.5 / share}"

    def grows(name, crowd, without=()):
        return f"{name}*{pace}*({pick(GROWTH, without).replace('U', crowd)})"

    if family in ("one", "river"):
        reactions = {"u": grows("u", "u", ["gompertz"] * (family == "river"))}
        if family == "river":
            keys["river"] = (length := d(5, 60)), d(0.3, 3), int(8 * length)
        elif rng.random() < 0.4:
            reactions["u"] += f" - {d(0.05, 0.4)}*({pick(RESPONSE, ['beddington', 'ratio'])})"
    elif family == "stages":
        births = rng.choice(
            [
                f"{d(0.3, 6)}*v/(1 + v)",
                f"{d(0.3, 20)}*v*exp(-v)",
                f"{d(1, 6)}*v**2/(v + 0.2)/(1 + v)",
            ]
        )
        maturing = d(0.2, 1.5)
        reactions = {
            "u": f"{pace}*{births} - {maturing}*u - {d(0.05, 0.5)}*u",
            "v": f"{maturing}*u - {d(0.1, 0.8)}*v",
        }
    elif family == "prey":
        eaten = f"v*({pick(RESPONSE)})"
        reactions = {
            "u": f"{grows('u', 'u')} - {eaten}",
            "v": f"{d(0.3, 1)}*{eaten} - {d(0.1, 0.6)}*v",
        }
    else:
        reactions = {
            a: grows(a, a) + f" - {d(0.2, 2.5)}*u*v" if rng.random() < 0.5
            else grows(a, f"({a} + {d(0.3, 2)}*{b})", ["allee", "mates"])
            for a, b in ("uv", "vu")
        }  # fmt: skip
    units = {name: float(10.0 ** rng.integers(-9, 10)) for name in (*reactions, "t")}
    start, widest = [d(0.02, 2) for _ in reactions], 3.0 * rng.choice([1, 1, 30, 1000])
    return Model(
        reactions, start, str(rng.choice(list(reactions))), d(0.02, 0.6), units, widest, **keys
    )
