"""`design`: where to fish, or where to close, for the largest long-run yield."""

import math
from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from ecotone.errors import ComputationError, InputError, suggest, warn
from ecotone.inputs.reader import same_name
from ecotone.inputs.scenario import Scenario, ScenarioLike, load, setup_of
from ecotone.inputs.values import Setup
from ecotone.longrun.branches.problem import changing
from ecotone.longrun.design import ascent
from ecotone.longrun.design.checks import checked
from ecotone.longrun.design.designed import DRAWN, MAP, DesignedScenario, harvests
from ecotone.longrun.design.fishery import Fishery, Outcome, from_start, whole_mesh
from ecotone.longrun.design.pieces import Pieces
from ecotone.longrun.design.reserves import best_reserve
from ecotone.parallel import Comm, on_root, reduced, world
from ecotone.progress import doing
from ecotone.questions.analyse import UPWINDED, finite
from ecotone.questions.answering import Files, answering
from ecotone.results import atlas
from ecotone.results.answer import Designed, DesignFigures, DesignSearch
from ecotone.results.folder import PathLike

_FILES = "design.json", "designed.toml", MAP, atlas.XDMF, "design.png"
_CLOSED = 0.01  # of the best uniform effort: a place with less counts as closed
_AGREE = 0.01  # relative, between the steady yield and a plain run's
_COARSE = 0.02  # relative change on a finer mesh that is worth a warning
_BOUNDLESS = 100  # times the speed of the reactions: the largest uniform effort beside a reserve
_CLASSES = 8  # of effort in the GeoJSON, each of a like number of sites


def design(
    scenario: ScenarioLike,
    species: str,
    *,
    most: float | None = None,
    reserve: float | None = None,
    patch: float | None = None,
    floor: float | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    comm: Comm | None = None,
) -> Designed:
    """The map with the largest steady yield of a species: design.json's content.

    It is an effort from 0 to `most`; or a closed share `reserve` of the habitat, in pieces at
    least `patch` wide. `floor` keeps every species' mean density above it.
    """
    comm = world(comm)
    loaded = on_root(comm, lambda: load(scenario))
    if (name := same_name(species, loaded.species)) is None:
        raise InputError(f"--species: no species '{species}'; {suggest(species, loaded.species)}")
    options = {"--most": most, "--reserve": reserve, "--patch": patch, "--floor": floor}
    _require_options(options)
    _require_steady(setup_of(loaded), name, closing=most is None)
    line = {"--species": name} | options
    with answering(comm, out, "design", loaded, line, _FILES, overwrite) as record:
        work = _Design(loaded, name, most is None, floor, comm)
        if most:
            work.find_effort(most)
        else:
            work.find_reserve(reserve or 0, patch or 0)
        asked = {"species": name} | {key[2:]: value for key, value in options.items()}
        figures = work.figures()
        answer = {**asked, **figures, "sentence": " ".join(work.sentences(figures))}
        return cast(Designed, record.keep(answer, work.files()))


def _require_options(options: dict[str, float | None]) -> None:
    given = {key: value for key, value in options.items() if value is not None}
    if given.keys() - {"--floor"} not in ({"--most"}, {"--reserve", "--patch"}):
        raise InputError(
            "--most, --reserve: give either --most EFFORT, or --reserve SHARE with --patch WIDTH"
        )
    if not 0 < given.get("--reserve", 0.5) < 1:
        raise InputError("--reserve: give a share between 0 and 1, like 0.2 for a fifth")
    for key, value in given.items():
        if not 0 < value < math.inf:
            raise InputError(f"{key}: is {value:g}; give a finite number above 0")


def _require_steady(setup: Setup, species: str, closing: bool) -> None:
    if setup.place.domain.shape == "point":
        raise InputError(
            "domain.shape: a well-mixed habitat has no map to design; give it a shape, or use"
            " `ecotone optimise` for the best effort"
        )
    own = harvests(setup, species)
    for key in (key for key in changing(setup) if closing or key not in own):
        raise InputError(
            f"{key}: changes things with time, and `design` needs a steady state. Put a constant"
            " rate in its place, or use `ecotone optimise`, which allows seasons and events"
        )
    if closing and not own:
        raise InputError(
            f"species.{species}.effort: missing, so a reserve would change nothing; add the effort"
            " outside it, or use --most"
        )
    quota = setup.system.species[species].quota
    if closing and quota and not quota[0].needs and all(".quota" in key for key in own):
        raise InputError(
            f"species.{species}.quota: is the yield under any reserve; give an effort in its place"
        )


class _Design:
    """Every rank takes the same decisions from the same numbers."""

    best: Outcome
    uniform: Outcome

    def __init__(
        self, scenario: Scenario, species: str, closing: bool, floor: float | None, comm: Comm
    ) -> None:
        self.scenario, self.species, self.closing, self.comm = scenario, species, closing, comm
        with doing("Setting up the habitat"):
            self.designed, self.goal = (
                DesignedScenario(scenario, species, closing, comm),
                ascent.Goal(floor),
            )
            self.fishery = self.designed.fishery()
        self.facts: DesignSearch = {}
        self.notes: list[str] = []

    def find_uniform(self, fishery: Fishery, most: float) -> None:
        self.uniform, *others = ascent.best_uniform(fishery, self.goal, most)
        self.goal.scale = max(each.harvest for each in (self.uniform, *others))
        unsteady = [each for each in (self.uniform, *others) if each.state.kind != "steady"]
        if not self.goal.scale > 0:
            why = f"{self.species} dies out, even unfished"
            if unsteady:
                why = unsteady[0].state.reason or "the densities keep swinging"
            raise ComputationError(
                f"no uniform effort up to {most:.4g} has a steady yield: {why};"
                " `ecotone analyse` shows what becomes of the scenario"
            )
        if unsteady:
            warn(
                f"some efforts, such as {unsteady[0].values[0]:.3g}, lead to no steady state and"
                " were left out; `ecotone optimise` also weighs the mean yield of a cycle"
            )

    def find_effort(self, most: float) -> None:
        fishery, goal = self.fishery, self.goal
        self.find_uniform(fishery, most)
        found, self.facts["iterations"] = ascent.best_map(fishery, goal, self.uniform, most)
        with doing("Following the map from the start"):
            reached = fishery.settle(found.values)
            if not goal.borne_out(reached, found):
                reached = ascent.retreat(fishery, goal, found, self.uniform)
            safe = ascent.clear_of_cliffs(fishery, reached)
        self.best = max(safe, self.uniform, key=goal.rank)
        if not goal.borne_out(reached, found):
            self.facts["unreached_yield"] = found.harvest
            self.notes.append(
                f"Another map has a steady state that yields {found.harvest:.5g}, but the"
                " scenario's start does not lead to it. This one keeps clear of that edge, and"
                " a better one may exist."
            )
        elif safe is not reached:
            self.notes.append(
                f"A cliff is near, so the effort is kept {ascent.MARGIN:.0%} below the best."
            )
        self.closed = self.best.values[fishery.tied] <= _CLOSED * self.uniform.values[0]

    def find_reserve(self, share: float, width: float) -> None:
        fishery, designed = self.fishery, self.designed
        with doing("Laying out the pieces"):
            pieces = Pieces(fishery, share, width)
            even = DesignedScenario(self.scenario, self.species, False, self.comm).fishery()
        self.find_uniform(even, _BOUNDLESS * even.speed)
        self.facts["open_yield"] = _steady_yield(fishery.settle(0 * fishery.shares))
        self.best, self.facts["iterations"] = best_reserve(fishery, self.goal, pieces)
        self.closed = self.best.values[fishery.tied] > 0
        if designed.redrawn:
            space = designed.given.space
            area = reduced(self.comm, space.volumes @ space.regions[DRAWN])
            self.facts["drawn_share"] = float(area / space.measure)

    def figures(self) -> DesignFigures:
        best, designed, goal = self.best, self.designed, self.goal
        if goal.rank(best) <= 0:
            lacking = f"keeps every species above {goal.floor:g}" if goal.floor else "has a yield"
            remedies = ["lower --floor"] * bool(goal.floor) + ["raise --reserve"] * self.closing
            raise ComputationError(
                f"no design was found whose steady state {lacking}; {' or '.join(remedies)}"
            )
        self.checks = seen, finer, _ = checked(designed, best)
        self.warn_of_mesh(finer)
        own = None
        if not changing(designed.setup):
            own = _steady_yield(from_start(designed.given, designed.setup.clock, self.species))
        confirmed = abs(seen / best.harvest - 1) <= _AGREE
        allowed = goal.rank(self.uniform) > 0
        return {
            "yield": best.harvest if confirmed else None,
            "uniform_yield": self.uniform.harvest if allowed else None,
            "uniform_effort": float(self.uniform.values[0]) if allowed else None,
            "closed_share": float(self.fishery.shares @ self.closed),
            "scenario_yield": own,
            "forward_yield": finite(seen),
            "finer_yield": finite(finer),
            "means": dict(zip(self.scenario.species, best.means.tolist(), strict=True)),
            "unit": designed.frame.unit,
            **self.facts,
        }

    def warn_of_mesh(self, finer: float) -> None:
        if self.designed.upwinded:
            warn(UPWINDED)
        if math.isnan(finer):
            warn("domain: there is no room for a finer mesh, so the mesh's error is unknown")
        elif abs(change := finer / self.best.harvest - 1) > _COARSE:
            warn(
                f"domain: is too coarse for this design, whose yield changes by {change:+.1%} on"
                " cells half as wide; use a finer mesh"
            )

    def sentences(self, facts: DesignFigures) -> list[str]:
        species, setup, harvest = self.species, self.designed.setup, self.best.harvest
        forward, end = self.checks.forward, self.checks.setup.clock.end
        run = f"plain run of designed.toml to {setup.place.calendar.spelt(end)}"
        seen = "blows up" if math.isnan(forward) else f"gives {forward:.5g}"
        if facts["yield"] is None:
            return [
                f"Undecided: the design's steady yield is {harvest:.5g}, but a {run} {seen}."
                " `ecotone analyse designed.toml` shows what becomes of it."
            ]
        what, share = "reserve" if self.closing else "map of effort", facts["closed_share"]
        said = [
            f"The best {what} found yields {harvest:.5g} of {species} per unit time, with"
            f" {share:.1%} of the habitat closed."
        ]
        if "drawn_share" in facts:
            said.append(
                f"It replaces the drawn one, which closes {facts['drawn_share']:.1%} and yields"
                f" {_shown(facts['scenario_yield'])}."
            )
        if self.closing:
            said.append(f"With none, the yield is {_shown(facts['open_yield'])}.")
        elif replaced := dict.fromkeys(
            k.split(".")[2].split()[0] for k in harvests(setup, species)
        ):
            said.append(f"It replaces the scenario's {' and '.join(replaced)} for {species}.")
        if facts["uniform_yield"] is None:
            said.append("No uniform effort keeps to the floor.")
        else:
            effort, level = facts["uniform_effort"], facts["uniform_yield"]
            rest = ", with the others fished as now" * (self.closing and len(facts["means"]) > 1)
            said.append(f"The best uniform effort, {effort:.4g}, yields {level:.5g}{rest}.")
        if lost := self.fishery.lost(self.best):
            said.append(f"Under the design, next to no {' or '.join(lost)} is left; see --floor.")
        return [*said, *self.notes, f"The state is stable, and a {run} {seen}."]

    def files(self) -> Files:
        fishery, designed, best = self.fishery, self.designed, self.best
        space = fishery.space
        mesh = replace(whole_mesh(space, space.nodes.linear_cells()), frame=designed.frame)
        densities = dict(zip(self.scenario.species, space.gathered(best.state.fields), strict=True))
        at, values = partial(fishery.sampled, best.values), best.values[fishery.tied]

        def written() -> Files:
            files: dict[str, str | bytes] = {
                "designed.toml": designed.toml(),
                MAP: designed.sheet(best.values),
                atlas.XDMF: atlas.xdmf(mesh, {designed.name: at(mesh.points)} | densities),
            }
            if mesh.frame.crs:
                facts, levels = {"closed": self.closed}, 1 * ~self.closed
                if not self.closing:
                    edges = np.quantile(values[~self.closed], np.arange(_CLASSES) / _CLASSES)
                    facts["effort"], levels = values, np.searchsorted(edges, values, "right")
                files[atlas.GEOTIFF] = atlas.image(mesh, designed.name, at, densities)
                files[atlas.GEOJSON] = atlas.zones(mesh, fishery.sites, levels, facts)
            return files

        return on_root(self.comm, written)


def _steady_yield(outcome: Outcome) -> float | None:
    return outcome.harvest if outcome.state.kind == "steady" else None


def _shown(harvest: float | None) -> str:
    return "no steady amount" if harvest is None else f"{harvest:.5g}"
