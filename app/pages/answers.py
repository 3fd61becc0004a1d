"""The picture that goes with each kind of answer."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from ecotone.pages.style import DENSITY_MAP, colour, logarithmic, picture
from ecotone.results.folder import Folder

Rows = Sequence[dict[str, Any]]


def draw_errors(folder: Folder, rows: Rows, varied: str, species: Sequence[str]) -> None:
    labels = {"l2_final": "L2 error at the end", "h1_norm": "H1 error, L2 in time"}
    with picture(folder, "errors.png", 2) as axes:
        for each, (norm, label) in zip(axes, labels.items(), strict=True):
            for k, name in enumerate(species):
                own = [row for row in rows if row["species"] == name]
                rate = own[-1][f"{norm}_rate"]
                tag = name if rate is None else f"{name}, order {rate:.2f}"
                counts = [row[varied] for row in own]
                each.plot(counts, [row[norm] for row in own], "o-", color=colour(k), label=tag)
            logarithmic(each, "xy" if any(row[norm] > 0 for row in rows) else "x")
            each.set(xlabel=varied, ylabel=label, xticks=counts)
            each.legend()


def draw_analysis(folder: Folder, answer: dict[str, Any]) -> None:
    names = list(answer["invasion"])
    colours = [colour(k) for k in range(len(names))]
    titles = {"persistence": "alone (persistence)", "invasion": "among the others (invasion)"}
    states = [state for state in answer["equilibria"] if state["feasible"]][:12]
    states += [
        e | {"type": e["kind"]} for e in answer["ends"] if e["kind"] in ("cycle", "irregular")
    ]
    with picture(folder, "analysis.png", 3, size=(4.2, max(3.2, 0.25 * len(names)))) as axes:
        for each, (kind, title) in zip(axes, titles.items(), strict=False):
            rates, errors = (
                [answer[key][n] or 0 for n in names] for key in (kind, f"{kind}_error")
            )
            bars = each.barh(names, rates, xerr=errors, color=colours, height=0.6)
            notes = ["none" if answer[kind][n] is None else f"{answer[kind][n]:.3g}" for n in names]
            each.bar_label(bars, notes, padding=4)
            each.axvline(0, color="0.2", lw=0.8)
            reach = 1.8 * max(map(abs, rates)) + max(errors) or 1
            each.set(title=title, xlabel="growth rate when rare", xlim=(-reach, reach))
            each.locator_params("x", nbins=4)
            each.invert_yaxis()
        left = np.zeros(len(states))
        for name, shade in zip(names, colours, strict=True):
            widths = [state["densities"][name] for state in states]
            axes[2].barh(range(len(states)), widths, left=left, color=shade, height=0.6)
            left += widths
        axes[2].set_yticks(range(len(states)), [state["type"] for state in states])
        title = "periodic states" if answer["period"] else "long-run states"
        axes[2].set(title=title, xlabel="mean density", xlim=(0, None))
        axes[2].figure.suptitle(f"Outcome: {answer['outcome']}")


def _spread_out(axes: Any, value: float) -> None:
    """In a wide range, all that matters would be one line beside the axis."""
    low, high = axes.dataLim.intervalx
    if low >= 0 and 0 < 50 * value < high:
        axes.set_xscale("symlog", linthresh=2 * value)
        axes.set_xlim(low - value / 10, 1.5 * high)
        axes.xaxis.set_major_formatter("{x:g}")
        axes.locator_params("x", numticks=6)


def draw_threshold(folder: Folder, answer: dict[str, Any], index: int) -> None:
    with picture(folder, "threshold.png") as (axes,):
        axes.axhline(0, color="0.2", lw=0.8)
        for value in [] if answer["value"] is None else [answer["value"], *answer["others"]]:
            axes.axvline(value, color="0.5", ls="--", label=f"threshold {value:.6g}")
        tried = np.reshape(answer["tried"], (-1, 2)).T
        axes.plot(*tried, "o-", color=colour(index), ms=4, label="values tried")
        _spread_out(axes, answer["value"] or 0)
        axes.set(xlabel=answer["key"], ylabel=f"invasion rate of {answer['species']}")
        axes.legend()


def draw_optimum(folder: Folder, answer: dict[str, Any]) -> None:
    label = "long-run yield" if answer["maximise"] == "yield" else "smallest invasion rate"
    keys = list(answer["tried"][0]["values"])
    with picture(folder, "optimum.png", len(keys)) as axes:
        for each, key in zip(axes, keys, strict=True):
            for allowed, marker, name in ((True, "o", "tried"), (False, "x", "below the floor")):
                trials = [trial for trial in answer["tried"] if trial["allowed"] == allowed]
                if spots := [(trial["values"][key], trial["objective"]) for trial in trials]:
                    each.plot(*np.transpose(spots), marker, color="0.5", ms=4, label=name)
            for cliff in (cliff for cliff in answer["cliffs"] if cliff["key"] == key):
                each.axvline(cliff["value"], color=colour(3), ls="--", lw=1, label="cliff")
            each.set(xlabel=key, ylabel=label)
            each.locator_params("x", nbins=5)
            if answer["values"]:
                value = answer["values"][key]
                each.plot(value, answer["objective"], "*", color=colour(1), ms=14, label="best")
                each.plot(value, answer["forward"]["objective"], "k+", ms=9, label="forward run")
                _spread_out(each, value)
        axes[0].legend()


def draw_sweep(folder: Folder, rows: Rows, keys: list[str], species: Sequence[str]) -> None:
    levels = {key: list(dict.fromkeys(row[key] for row in rows)) for key in keys}
    moving = [key for key in keys if len(levels[key]) > 1] or keys[:1]
    if len(moving) == 2:
        return _draw_map(folder, rows, {key: levels[key] for key in moving}, species)
    labels = {"mean": "mean density at the end", "yield_average": "yield, averaged over the run"}
    if any("outcome" in row for row in rows):
        labels["invasion"] = "invasion rate"
    x = [row[moving[0]] for row in rows] if len(moving) == 1 else list(range(1, len(rows) + 1))
    x = list(map(str, x)) if any(isinstance(value, str) for value in x) else x
    with picture(folder, "sweep.png", len(labels)) as axes:
        for each, (column, label) in zip(axes, labels.items(), strict=True):
            for k, name in enumerate(species):
                values = np.array([row.get(f"{name}_{column}") for row in rows], dtype=float)
                each.plot(x, values, "o-", color=colour(k), ms=4, label=name)
            each.set(xlabel=moving[0] if len(moving) == 1 else "case", ylabel=label)
        axes[0].legend()


def _outcome(row: dict[str, Any], species: Sequence[str], floor: float) -> tuple[str, Any]:
    """A case's label and colour. Without the analysis, who is still there at the end."""
    if row["status"] == "failed":
        return "failed", "white"
    greys = {"undecided": "0.8", "depends on the start": "0.55", "unbounded": "0.38"}
    if row.get("outcome") in greys:
        return row["outcome"], greys[row["outcome"]]
    left = (
        row["survivors"].split()
        if "outcome" in row
        else [n for n in species if row[f"{n}_mean"] > floor]
    )
    if len(left) == 1:
        return f"{left[0]} alone", colour(species.index(left[0]))
    return (" + ".join(left), None) if left else ("nobody", "0.2")


def _draw_map(
    folder: Folder, rows: Rows, levels: dict[str, list[Any]], species: Sequence[str]
) -> None:
    (across, xs), (up, ys) = levels.items()
    floor = 1e-3 * max(row.get(f"{name}_mean", 0) for row in rows for name in species)
    shades: dict[str, Any] = {}
    kinds, yields = np.zeros((2, len(ys), len(xs)))
    for row in rows:
        label, shade = _outcome(row, species, floor)
        mixtures = sum(" + " in known for known in shades)
        shades.setdefault(label, shade or colour(len(species) + mixtures))
        place = ys.index(row[up]), xs.index(row[across])
        kinds[place] = list(shades).index(label)
        yields[place] = sum(row.get(f"{name}_yield_average", np.nan) for name in species)
    with picture(folder, "sweep.png", 2, size=(5.2, 4.6)) as axes:
        options = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}
        palette = ListedColormap(list(shades.values()))
        axes[0].imshow(kinds, cmap=palette, vmin=-0.5, vmax=len(shades) - 0.5, **options)
        analysed = any("outcome" in row for row in rows)
        axes[0].set_title("in the long run" if analysed else "left at the end of the run")
        patches = [Patch(fc=shade, ec="0.5", label=label) for label, shade in shades.items()]
        axes[0].figure.legend(handles=patches, loc="outside lower left", ncols=4)
        axes[1].figure.colorbar(axes[1].imshow(yields, cmap=DENSITY_MAP, **options), label="yield")
        axes[1].set_title("yield, averaged over the run")
        for each in axes:
            for axis, key, values in ((each.xaxis, across, xs), (each.yaxis, up, ys)):
                ticks = range(0, len(values), 1 + len(values) // 7)
                texts = [f"{v:.4g}" if isinstance(v, float) else str(v)[:14] for v in values]
                axis.set_ticks(ticks, [texts[k] for k in ticks])
                axis.set_label_text(key)
