"""Small scenarios that between them take every route through the solvers."""

from helpers import LINE, POINT, SQUARE, custom

import ecotone

BOX = {"shape": "box", "cells": [6, 5, 4]}
DISC = {"shape": "disc", "radius": 1, "size": 0.11}
BUMP = "0.2 + exp(-20*((x - 0.4)^2 + (y - 0.5)^2))"


def _bundled(name, **changes):
    changes = {key.replace("__", "."): value for key, value in changes.items()}
    return ecotone.load(name, changes | {"output.report": False})


def _moving(scheme, domain=SQUARE, **changes):
    boundary = {
        "left": {"value": "0.5 + 0.2*sin(3*t)"},
        "bottom": {"flux": "0.3*(1 + sin(t))*x"},
        "top": {"loss": "1 + t"},
        "right": {"outflow": True},
    }
    return custom(
        domain,
        scheme,
        end=0.4,
        step=0.02,
        changes={
            "regions.park": {"where": "x < 0.5"},
            "points.buoy": [0.33, 0.71],
            "time.tolerance": 1e-7,
        }
        | changes,
        u={
            "reaction": "u*(1 - u) - u*v/(1 + u)",
            "diffusion": "0.05*(1 + x + 0.5*sin(t))",
            "velocity": [0.4, "0.2*x"],
            "boundary": boundary,
            "initial": BUMP,
            "effort": "0.3*(1 - park)*(1 + cos(t))",
        },
        v={
            "reaction": "0.5*u*v/(1 + u) - 0.1*v",
            "diffusion": 0.03,
            "taxis": {"u": 0.05},
            "initial": "0.5 + 0.1*random(4)",
            "effort": "0.1*exp(-(x - t)^2)",
        },
    )


def _on_a_grid(scheme, domain):
    """Most rows share one stencil, which turns with time; each side has a condition of its own."""
    boundary = {
        "left": {"value": "0.5 + 0.2*sin(3*t)"},
        "bottom": {"flux": "0.01*x"},
        "top": {"loss": "0.01*(1 + t)"},
    }
    current = ["0.02*cos(9*t)", 0.01, 0][: len(domain["cells"])]
    u = {"reaction": "u*(1 - u) - u*v", "velocity": current, "boundary": boundary, "initial": BUMP}
    v = {"reaction": "u*v*exp(-(x - t)^2)", "diffusion": 1e-3, "effort": "0.2*y*(1 + t)"}
    changes = {"output.series_every": 0.1}
    return custom(domain, scheme, 0.2, 0.02, changes, u=u | {"diffusion": 2e-3}, v=v)


def _many():
    species = {
        f"s{k}": {"diffusion": 0.01 * (k + 1), "growth": 1, "harvesting": 0.01 * k, "initial": 0.1}
        for k in range(6)
    }
    return _bundled("harvesting", domain__cells=8, time__end=2, species=species)


SMALL_SPIRAL = {"domain__x": [200, 260], "domain__y": [130, 170], "domain__cells": [60, 40]}
ZOO = {
    "seasons": lambda: _bundled("harvesting", domain__cells=10, time__end=8.05),
    "seasons, degree 1": lambda: _bundled(
        "harvesting", domain__cells=20, time__end=3, method__degree=1
    ),
    "seasons, degree 3": lambda: _bundled(
        "harvesting", domain__cells=6, time__end=3, method__degree=3
    ),
    "seasons, multigrid": lambda: _bundled("harvesting", domain__cells=72, time__end=1),
    "seasons, in a box": lambda: _bundled(
        "harvesting", domain={**BOX, "cells": [8, 7, 7]}, time__end=0.5
    ),
    "seasons, positive": lambda: _bundled(
        "harvesting", domain__cells=30, time__end=3, method__scheme="positive"
    ),
    "seasons, adaptive": lambda: _bundled(
        "harvesting", domain__cells=6, time__end=1, method__scheme="adaptive", method__degree=2
    ),
    "moving habitat": lambda: _bundled(
        "harvesting",
        domain__cells=10,
        time__end=3,
        model__capacity="1 + 5*exp(-(x - sin(t))^2 - y^2)",
    ),
    "six species": _many,
    "manufactured": lambda: _bundled("manufactured", domain__cells=8),
    "patch": lambda: custom(
        {"shape": "rectangle", "x": [0, 40], "cells": [80, 4]},
        "dbe",
        end=6,
        step=0.1,
        u={"reaction": "u*(1 - u)", "diffusion": 0.5, "initial": "exp(-x^2)"},
    ),
    "spiral": lambda: _bundled("spiral", **SMALL_SPIRAL, time__end=4, time__step=0.02),
    "spiral, imex": lambda: _bundled(
        "spiral", **SMALL_SPIRAL, time__end=4, time__step=0.1, method__scheme="imex"
    ),
    "spiral, stiff": lambda: _bundled(
        "spiral", **SMALL_SPIRAL, time__end=2, time__step=0.1, species__prey__diffusion=30
    ),
    "spiral, adaptive": lambda: _bundled(
        "spiral", **SMALL_SPIRAL, time__end=10, method__scheme="adaptive"
    ),
    "ivlev, in a box": lambda: _bundled(
        "rings",
        domain={**BOX, "x": [180, 240], "y": [180, 230], "z": [0, 40]},
        time__end=2,
        time__step=0.05,
        method__initial="project",
    ),
    "line": lambda: _bundled("diffusive-competition", time__end=3),
    "line, short step": lambda: _bundled("predator-prey-order", domain__cells=50, time__step=0.002),
    "line, degree 2": lambda: _bundled("reserve", domain__cells=40, time__end=3),
    "point": lambda: _bundled("well-mixed", time__end=3),
    "disc": lambda: custom(
        DISC,
        "positive",
        step=0.002,
        end=0.1,
        u={
            "reaction": "u*(1 - u)",
            "velocity": ["-y", "x"],
            "diffusion": 0.1,
            "initial": BUMP,
            "boundary": {"all": {"value": 0}},
        },
    ),
    "stiff diffusion": lambda: custom(
        {**LINE, "cells": 100},
        end=5,
        changes={"output.series_every": 1},
        u={"reaction": "u*(1 + x - u)", "boundary": {"left": {"value": "1 + 0.1*sin(t)"}}},
    ),
    "stiff reactions": lambda: custom(
        LINE,
        end=4,
        changes={"output.series_every": 2},
        u={"reaction": "1e4*(v - u)", "diffusion": 0.01, "initial": "1 + x"},
        v={"reaction": "1e4*(u - v) - v", "diffusion": 0.1, "initial": "1 + x"},
    ),
    "grid, adaptive": lambda: _on_a_grid("adaptive", {**SQUARE, "cells": [90, 45]}),
    "grid, imex": lambda: _on_a_grid("imex", {**SQUARE, "cells": [90, 45]}),
    "grid, in a box": lambda: _on_a_grid("adaptive", {**BOX, "cells": [70, 9, 8]}),
    "stiff point": lambda: custom(POINT, end=4, u={"reaction": "1e4*(cos(t) + 2 - u)"}),
    **{f"movement, {s}": lambda s=s: _moving(s) for s in ("dbdf2", "imex", "positive", "adaptive")},
}
