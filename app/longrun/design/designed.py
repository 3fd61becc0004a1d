"""designed.toml: the scenario with a map from design.csv in it. The search works on just this."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import tomli_w

from ecotone.formulas.expression import ONE, Expr, is_zero, leaf, substitute
from ecotone.habitat.frame import Frame
from ecotone.inputs.formats.stored import Tables
from ecotone.inputs.scenario import Scenario, setup_of
from ecotone.inputs.values import Setup
from ecotone.longrun.design.fishery import Fishery, sites_of
from ecotone.longrun.meshing import for_drift
from ecotone.parallel import Comm, on_root
from ecotone.steppers.simulation import discretise

MAP, DRAWN = "design.csv", "reserve"  # the second is the name of a region that is drawn anew
_HARVESTS = "effort", "harvesting", "quota"
_NAMED = "species", "parameters", "uncertain", "maps", "tables", "regions"


def harvests(setup: Setup, species: str) -> dict[str, Expr]:
    """The formulas by which it is caught, by their keys."""
    keys = tuple(f"species.{species}.{key}" for key in _HARVESTS)
    return {key: f for key, f in setup.formulas.items() if key.startswith(keys) and not is_zero(f)}


def _redraws(setup: Setup, species: str) -> bool:
    """Whether the scenario has a reserve for this species, which nothing but harvests depend on."""
    users = {key for key, formula in setup.formulas.items() if DRAWN in formula.leaves("region")}
    caught = {key for name in setup.system.species for key in harvests(setup, name)}
    return users <= caught and bool(users & harvests(setup, species).keys())


class DesignedScenario:
    """Collective. The map `name` is the species' effort or, if `closing`, 1 where it is spared.

    `given` are the equations of the scenario as it stands.
    """

    def __init__(self, scenario: Scenario, species: str, closing: bool, comm: Comm) -> None:
        self.species, self.comm = species, comm
        self.tables = tables = scenario.to_dict()
        self.setup, self.upwinded = for_drift(setup_of(scenario), comm, refine=False)
        if self.setup.method != setup_of(scenario).method:
            tables["method"] |= {"scheme": "adaptive", "degree": 1, "upwind": True}
        self.given = discretise(self.setup, comm, advise=False)
        habitat = self.given.space.habitat
        self.frame: Frame = comm.bcast(habitat and habitat.geometry.frame)
        self._sites, self._tied = sites_of(self.given, closing)[1:]
        self.redrawn = closing and _redraws(self.setup, species)
        self.name = DRAWN if self.redrawn else self._unused(DRAWN if closing else "designed_effort")
        own = tables["species"][species]
        if closing:
            self._spare(own)
        else:
            kept = {key: value for key, value in own.items() if key not in _HARVESTS}
            tables["species"][species] = kept | {"effort": self.name}
        between = "nearest" if closing else "linear"
        tables.setdefault("maps", {})[self.name] = {"file": MAP, "between": between}

    def _unused(self, name: str) -> str:
        taken = {each.lower() for table in _NAMED for each in self.tables.get(table, ())}
        while name in taken | self.given.space.regions.keys():
            name += "_"
        return name

    def _spare(self, own: Tables) -> None:
        if self.redrawn and (regions := self.tables.get("regions")):
            old = self._unused(f"drawn_{DRAWN}")  # it stays, since the mesh follows its border
            self.tables["regions"] = {old if k == DRAWN else k: v for k, v in regions.items()}
        formulas, prefix = harvests(self.setup, self.species), f"species.{self.species}"
        places: list[tuple[Tables, str, str]] = [
            (own, key, f"{prefix}.{key}") for key in ("effort", "harvesting") if key in own
        ]
        if "quota" in own:
            quota = own["quota"] if isinstance(own["quota"], dict) else {"amount": own["quota"]}
            own["quota"] = quota
            places.append((quota, "where", f"{prefix}.quota.where"))
        for table, key, path in places:
            inside = substitute(formulas.get(path, ONE), {leaf("region", self.name): ONE})
            if not is_zero(inside):
                table[key] = f"({table.get(key, 1)}) * (1 - {self.name})"

    def sheet(self, values: np.ndarray) -> str:
        """Its places are in the coordinates of the domain's file."""
        rows = np.column_stack([self.frame.outward(self._sites, None), values[self._tied]])
        header = [*"xyz"[: self._sites.shape[1]], self.name]
        return "".join(",".join(map(str, row)) + "\n" for row in (header, *rows.tolist()))

    def toml(self) -> str:
        return tomli_w.dumps(self.tables)

    def prolong(self, end: float, adaptive: bool) -> None:
        """Moves time.end; and may leave the steps to the adaptive scheme."""
        calendar, time = self.setup.place.calendar, self.tables["time"]
        time["end"] = calendar.shown(end) if calendar.origin is None else calendar.dates(end).item()
        if adaptive:
            self.tables["time"] = {
                k: v for k, v in time.items() if k not in ("step", "longest_step")
            }
            self.tables["method"].pop("start", None)
            self.tables["method"] |= {"scheme": "adaptive", "upwind": self.setup.method.upwind}

    @contextmanager
    def filled(self, values: np.ndarray) -> Iterator[Callable[[], Setup]]:
        """Gives a function that reads it from its files."""
        with TemporaryDirectory() as folder:
            path, sheet = Path(folder, MAP), self.sheet(values)
            on_root(self.comm, lambda: path.write_text(sheet, "utf-8"))
            yield lambda: on_root(self.comm, lambda: setup_of(Scenario(self.tables, folder)))

    def fishery(self) -> Fishery:
        with self.filled(np.zeros(len(self._sites))) as read:
            equations = discretise(read(), self.comm, advise=False)
        return Fishery(equations, self.setup.clock, self.species, self.name)
