"""The data over the fitted model, the residuals, the profiles and the checklist."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ecotone.pages.blocks import Band, Block, Chart, Curve, Heading, Panel, Rule, Table
from ecotone.pages.stored import Stored
from ecotone.results.folder import Row

ANSWER = "fit.json"
VERDICTS = {True: "ok", False: "FAILED", None: "not run"}
_CUT = 3.841459  # of the deviance, for 95%
_Rows = Sequence[Mapping[str, Any]]


def estimates(answer: Mapping[str, Any]) -> list[Row]:
    fitted = {
        k: (v, answer["errors"][k], answer["intervals"][k]) for k, v in answer["values"].items()
    }
    derived = {k: (v["value"], v["error"], v["interval"]) for k, v in answer["derived"].items()}
    rows = []
    for name, (value, error, interval) in (fitted | derived).items():
        rows.append({"quantity": name, "estimate": value})
        rows[-1]["standard error"] = "not determined" if error is None else error
        for title, end in zip(("95% from", "to"), interval or (), strict=False):
            rows[-1][title] = "no end" if end is None else end
    return rows


def blocks(stored: Stored) -> list[Block]:
    answer = stored.answer
    data, curves, profiles = (stored.rows(f"{n}.csv") for n in ("residuals", "curves", "profiles"))
    fits: list[Panel] = []
    residuals: list[Panel] = []
    for name in answer["observations"]:
        own, lines = ([r for r in rows if str(r["set"]) == name] for rows in (data, curves))
        fits.append(_fitted(name, own, lines))
        residuals += _residuals(name, own)
    result: list[Block] = [
        Table(estimates(answer)),
        Table([{"": VERDICTS[c["passed"]], "check": c["sentence"]} for c in answer["checklist"]]),
        *answer["notes"],
        Chart("fit.png", "The data, and the fitted model with its 95% band.", fits),
        Chart("residuals.png", "Observed less fitted, in standard deviations.", residuals),
    ]
    if profiles:
        caption = "The best fit at each value of a quantity. Its interval lies below the line."
        result.append(Chart("profiles.png", caption, list(_profiles(profiles))))
    return [
        *result,
        Heading("Correlations"),
        Table([{"": key} | row for key, row in answer["correlation"].items()]),
        Heading("Misfit"),
        Table([{"observations": name} | each for name, each in answer["observations"].items()]),
        f"The log-likelihood is {answer['log_likelihood']:.6g}, and AIC {answer['aic']:.6g}.",
    ]


def _column(rows: _Rows, name: str) -> np.ndarray:
    return np.array([row[name] for row in rows], "M8[s]" if name == "date" else float)


def _axes(rows: _Rows) -> list[str]:
    clock = "date" if rows[0].get("date") else "t"
    return [clock, *(axis for axis in "xyz" if rows[0].get(axis) is not None)]


def _fitted(name: str, data: _Rows, curves: _Rows) -> Panel:
    if not curves:
        x, y, low, high = (_column(data, c) for c in ("observed", "fitted", "low", "high"))
        span = [x.min(), x.max()]
        points = Curve("fitted", x, y, 0, "points", (high - low) / 2)
        return Panel("observed", "fitted", [Curve("", span, span, None, "dashed"), points], name)
    axes = _axes(data)
    along = max(axes[:2], key=lambda axis: len(set(_column(curves, axis))))
    fixed = [axis for axis in axes if axis != along]

    def label(row: Mapping[str, Any]) -> str:
        texts = (f"{a} = {row[a]:.4g}" if a != "date" else row[a][:10] for a in fixed)
        return ", ".join(texts)

    marks: list[Curve | Band] = []
    for k, at in enumerate(dict.fromkeys(tuple(row[a] for a in fixed) for row in curves)):
        line, own = (
            [r for r in rows if tuple(r[a] for a in fixed) == at] for rows in (curves, data)
        )
        x, text = _column(line, along), label(line[0])
        marks += [
            Band("" if text else "95% band", x, _column(line, "low"), _column(line, "high"), k),
            Curve(text or "fitted", x, _column(line, "fitted"), k),
            Curve(
                text or "observed",
                _column(own, along),
                _column(own, "observed"),
                k + (not text),
                "points",
            ),
        ]
    return Panel(along, name, marks)


def _residuals(name: str, data: _Rows) -> Iterator[Panel]:
    for axis in _axes(data):
        points = Curve("", _column(data, axis), _column(data, "residual"), 0, "points")
        yield Panel(axis, "residual", [Rule("", y=0), points], name)


def _profiles(rows: _Rows) -> Iterator[Panel]:
    """Between the points, the root of the deviance is taken as smooth."""
    from scipy.interpolate import PchipInterpolator

    for name in dict.fromkeys(row["quantity"] for row in rows):
        own = [r for r in rows if r["quantity"] == name and r["deviance"] < 4 * _CUT]
        x, first = np.unique(_column(own, "value"), return_index=True)
        y = _column(own, "deviance")[first].clip(0)
        marks: list[Curve | Rule] = [Rule("95%", y=_CUT, colour=1), Curve("", x, y, 0, "points")]
        log = x[0] > 0 and x[-1] > 3 * x[0]
        if len(x) > 1:
            fine = (np.geomspace if log else np.linspace)(x[0], x[-1], 100)
            scale = np.log if log else np.asarray
            roots = PchipInterpolator(scale(x), np.sign(x - x[y.argmin()]) * np.sqrt(y))
            marks.append(Curve("", fine, roots(scale(fine)) ** 2, 0))
        yield Panel(str(name), "deviance above the best", marks, log="x" * bool(log))
