"""`branch`: the steady states as one key changes, and where they tip."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, TypedDict

import numpy as np

from ecotone.errors import InputError, warn
from ecotone.inputs.parameters import Parameters
from ecotone.inputs.scenario import Scenario, ScenarioLike, load
from ecotone.inputs.values import Setup
from ecotone.longrun.answers import SpecialPoint
from ecotone.longrun.branches.accuracy import mesh_errors
from ecotone.longrun.branches.diagram import Diagram
from ecotone.longrun.branches.points import Point, Row
from ecotone.longrun.branches.problem import MOST_MODES, SteadyProblem, changing
from ecotone.longrun.branches.tipping import TippingPoints, period, uncovered
from ecotone.parallel import Comm, on_root, world
from ecotone.questions.analyse import UPWINDED, finite
from ecotone.questions.answering import Answer, answering, checked_range, ranges
from ecotone.results.folder import PathLike

_FILES = "branch.json", "branch.csv", "branch.png"
_SLIGHT = 1e-6  # relative: an error that the printed digits do not show
_ENDS = {
    "negative": "ends at {}, where a density reaches 0",
    "boundless": "ends near {}, where a density grows without bound",
    "lost": "ends at {}: no steady state lies next to it there, as where a formula jumps",
    "long": "was left at {}, after too many steps; narrow the range",
    "closed": "that leaves the point at {} could not be followed",
}


class _Branches(TypedDict):
    """The content of branch.json."""

    key: str
    range: list[float]
    points: list[SpecialPoint]
    tipping: Sequence[Mapping[str, object]]
    sentence: str
    warnings: list[str]


def branch(
    scenario: ScenarioLike,
    vary: Mapping[str, Sequence[float]],
    *,
    out: PathLike | None = None,
    overwrite: bool = False,
    comm: Comm | None = None,
) -> Answer:
    """Follows the steady states over the one key's (low, high) in `vary`: branch.json's content."""
    comm = world(comm)
    loaded = on_root(comm, lambda: load(scenario))
    if not isinstance(vary, Mapping) or len(vary) != 1:
        raise InputError("--vary: give one key and its range, like --vary fishing=0:1")
    ((key, ends),) = vary.items()
    low, high = checked_range(ends, f"--vary {key}")

    parameters = Parameters(loaded, [key])

    def setup_at(value: float) -> Setup:
        return parameters.at([float(value)])

    for name in (name for end in (low, high) for name in changing(setup_at(end))):
        raise InputError(
            f"{name}: changes things with time, so there is no steady state to follow. Put a"
            " constant rate in its place, or use `ecotone threshold` or `ecotone sweep --analyse`"
        )
    options = {"--vary": ranges(vary)}
    with answering(comm, out, "branch", loaded, options, _FILES, overwrite) as record:
        diagram = Diagram(SteadyProblem(setup_at, low, high, comm, _own_value(loaded, key)))
        _require_effect(diagram, key)
        diagram.explore()
        story = TippingPoints(diagram, key)
        if diagram.seeds:  # its plain runs have ended in states that were not known
            diagram.grow()
            story = TippingPoints(diagram, key)
        answer = _answer(diagram, story, key)
        for warning in answer["warnings"]:
            warn(warning)
        return record.keep(answer, {"branch.csv": list(_rows(diagram)) or "branch,value\n"})


def _own_value(scenario: Scenario, key: str) -> float:
    """NaN where the scenario leaves the key out, or has a formula for it."""
    node: Any = scenario.to_dict()
    with suppress(LookupError, TypeError, ValueError):
        for part in key.split(".") if "." in key else ("parameters", key):
            node = node[int(part) if isinstance(node, list) else part]
        return float(node)
    return np.nan


def _require_effect(diagram: Diagram, key: str) -> None:
    problem, flow = diagram.problem, diagram.problem.roles.flow
    field = flow.space.gathered(flow.scales[:, None] * (0.5 + flow.equations.noise(0)))
    for value, level in ((v, s) for s in (1, 1e-3, 1e3) for v in diagram.stops):
        nudged = value + 1e-7 * diagram.continuation.unit(value)
        here, there = (problem.rhs(np.append(level * field, v))[:, :-1] for v in (value, nudged))
        if not np.array_equal(here, there, equal_nan=True):
            return
    raise InputError(
        f"--vary {key}: a small change in it leaves the steady equations as they are. Choose a key"
        " that they use; if it moves a sharp border, make that a ramp, or use `ecotone sweep`"
    )


def _rows(diagram: Diagram) -> Iterator[dict[str, float | str]]:
    for number, each in enumerate((b for b in diagram.branches if b.rows), start=1):
        for row in each.rows:
            cells: dict[str, float | str] = {"branch": number, "value": row.value}
            cells |= {"stable": int(row.stable), "point": row.point.type if row.point else ""}
            means, _, least, most = row.shape
            columns = {"mean": means, "min": least, "max": most, "yield": row.harvest}
            for i, name in enumerate(diagram.problem.names):
                cells |= {f"{name}_{what}": float(values[i]) for what, values in columns.items()}
            yield cells


def _point(diagram: Diagram, point: Point, error: float) -> SpecialPoint:
    tests = {k for other in diagram.points if diagram.leader(other) is point for k in other.tests}
    row, names = point.row, diagram.problem.names
    return {
        "type": point.type,
        "value": row.value,
        "error": finite(error),
        "densities": dict(zip(names, row.shape[0].tolist(), strict=True)),
        "yield": float(row.harvest.sum()),
        "multiplicity": len(tests) // (2 if point.type == "hopf" else 1) or 1,
        "period": period(point) if point.type == "hopf" else None,
    }


def _answer(diagram: Diagram, story: TippingPoints, key: str) -> _Branches:
    problem = diagram.problem
    leaders = sorted(dict.fromkeys(map(diagram.leader, diagram.points)), key=lambda p: p.row.value)
    errors = mesh_errors(diagram.continuation, leaders)
    everything: list[list[Row]] = [each.rows for each in diagram.branches]
    sentences, bare = story.sentences, uncovered(diagram, everything)
    if not diagram.points and any(everything):
        sentences.append(
            f"No fold, Hopf or branching point was found for {key} from {problem.low:g} to"
            f" {problem.high:g}."
        )
        for present in dict.fromkeys(stretch[0].present for stretch in story.stable):
            who = " and ".join(problem.names[i] for i in present) or "nobody"
            sentences.append(f"There is a stable state with {who} in it.")
    for gaps, what in ((bare, "steady"), (uncovered(diagram, story.stable), "stable steady")):
        if spans := [
            f"from {a:.6g} to {b:.6g}" for a, b in gaps if gaps is bare or (a, b) not in bare
        ]:
            sentences.append(f"No {what} state was found for {key} {' or '.join(spans)}.")
    ends = [(why, f"{key} = {row.value:.6g}") for b in diagram.branches for why, row in b.ends]
    sentences += dict.fromkeys(
        f"A branch {_ENDS[why].format(at)}." for why, at in ends if why in _ENDS
    )
    shares = [e / abs(p.row.value) for p, e in zip(leaders, errors, strict=True) if p.row.value]
    if (worst := np.nanmax([0, *shares])) > _SLIGHT:
        sentences.append(f"On a coarser mesh, the points move by up to {100 * worst:.2g}%.")
    warnings = [f"{UPWINDED.capitalize()}."] if problem.upwinded else []
    if diagram.seeds or any(p.open for p in diagram.points) or any(w == "frail" for w, _ in ends):
        warnings.append("There are more branches than were followed to their ends.")
    if diagram.crowded:
        warnings.append(f"Points were not sought where over {MOST_MODES} modes are unstable.")
    return {
        "key": key,
        "range": [problem.low, problem.high],
        "points": [_point(diagram, *pair) for pair in zip(leaders, errors, strict=True)],
        "tipping": story.tips,
        "sentence": " ".join(sentences) or "No stable state is lost at any of the points.",
        "warnings": warnings,
    }
