"""`check`: all that can be said about a scenario without running it. Does not start MPI."""

import math
from pathlib import Path
from typing import cast

from ecotone.errors import collected_warnings, warn
from ecotone.habitat.mesh.nodes import count_nodes
from ecotone.habitat.mesh.size import estimated_bytes
from ecotone.habitat.observations import read_observations
from ecotone.habitat.readings import as_read
from ecotone.inputs.scenario import ScenarioLike, load, setup_of
from ecotone.pages.notebook import answer_of
from ecotone.results.answer import Checked, asked, store
from ecotone.results.folder import Folder, PathLike
from ecotone.steppers.advice import Adviser
from ecotone.steppers.schedule import Schedule


def check(scenario: ScenarioLike, out: PathLike | None = None) -> Checked:
    """Raise InputError, or return the habitat's parts and the run's estimated size.

    With `out`, also draw the habitat and its data there, on a page.
    """
    scenario = load(scenario)
    setup = setup_of(scenario)
    with collected_warnings() as warnings:
        adviser = Adviser(setup)
        habitat = adviser.habitat
        read_observations(setup, habitat)
        for message in adviser.warnings():
            warn(message)
    geometry, method, clock = habitat.geometry, setup.method, setup.clock
    parts = 2**setup.place.domain.refine
    cells = len(geometry.cells) * parts**geometry.dimension
    nodes, species = count_nodes(geometry, method.degree * parts), len(scenario.species)
    rows, snapshots = Schedule(setup, geometry.dimension, pictured=True).counts()
    mesh_bytes = 24 * nodes + 16 * cells * (1 + method.degree**geometry.dimension)
    fixed = clock.step and not method.scheme.adaptive
    readings = as_read(habitat, clock.end)
    drawn = out is not None and (geometry.dimension or readings)
    memory = round(estimated_bytes(setup, cells, geometry.dimension))
    found: Checked = {
        "title": scenario.title,
        "species": list(scenario.species),
        "scheme": method.scheme.name,
        "degree": method.degree,
        "dimension": geometry.dimension,
        "unit": geometry.frame.unit,
        "measure": float(geometry.volumes.sum()),
        "extent": [[float(axis.min()), float(axis.max())] for axis in geometry.points.T],
        "cells": cells,
        "sides": list(geometry.sides),
        "regions": {name: float(geometry.volumes[m].sum()) for name, m in habitat.regions.items()},
        "data": {name: reading.summary() for name, reading in readings.items()},
        "unknowns": nodes * species,
        "steps": math.ceil(clock.end / clock.step - 1e-9) if fixed and clock.step else None,
        "memory_bytes": memory,
        "disk_bytes": mesh_bytes + 8 * nodes * species * (snapshots + 2) + 140 * species * rows,
        "picture": str(Path(out) / "habitat.png") if out is not None and drawn else None,
        "sentence": f"Ready to run, with {nodes * species:,} unknown{'s' * (nodes * species > 1)}"
        f" in about {memory / 1e9:.2g} GB of memory.",
        "warnings": [*scenario._warnings, *warnings],
    }
    answer = answer_of("check", found, {"check.json": found, **asked("check", scenario, {})})
    if out is not None:
        from ecotone.pages.habitat import draw_habitat
        from ecotone.pages.report import write_report

        with Folder(out, "check", ["habitat.png", *answer.files], reusing=True) as folder:
            folder.file("habitat.png").unlink(missing_ok=True)
            if drawn:
                draw_habitat(folder, habitat, readings)
            store(answer.files, folder)
            write_report(folder)
    return cast(Checked, answer)
