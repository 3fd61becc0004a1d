"""Errors against the number of cells or steps."""

from ecotone.pages.blocks import Block, Chart, Curve, Panel, Table
from ecotone.pages.stored import Stored
from ecotone.results.folder import Row

ANSWER = "errors.json"
_NORMS = {"l2_final": "L2 error at the end", "h1_norm": "H1 error, L2 in time"}


def blocks(stored: Stored) -> list[Block]:
    rows, panels = stored.rows("errors.csv"), []
    varied = "cells" if rows[0]["cells"] != rows[-1]["cells"] else "steps"
    for norm, label in _NORMS.items():
        curves = []
        for k, name in enumerate(dict.fromkeys(row["species"] for row in rows)):
            own = [row for row in rows if row["species"] == name]
            x, y = ([row[column] for row in own] for column in (varied, norm))
            curves.append(Curve(str(name), x, y, k, "joined"))
        rates = [row[f"{norm}_rate"] for row in rows[-len(curves) :]]
        orders = ", ".join(f"{rate:z.2f}" for rate in rates[:4] if rate is not None)
        log = "xy" if any(row[norm] > 0 for row in rows) else "x"
        panels.append(Panel(varied, label, curves, orders and f"order {orders}", log))
    stored.answer.setdefault("sentence", f"The final L2 error has {panels[0].title or 'no order'}.")
    chart = Chart("errors.png", "The slope of a line is its order.", panels)
    return [chart, Table([_row(row) for row in rows])]


def _row(row: Row) -> Row:
    shown = {key: row[key] for key in ("species", "cells", "steps")}
    for norm, label in _NORMS.items():
        rate = row[f"{norm}_rate"]
        shown |= {label: f"{row[norm]:.3e}", f"order in {label[:2]}": rate and f"{rate:z.2f}"}
    if "seconds" in row:  # older folders have none
        shown["seconds"] = f"{row['seconds']:.3g}"
    return shown
