"""Pictures that need OpenGL, drawn by PyVista. Runs in a process of its own."""

import io
from collections.abc import Mapping

import numpy as np


def render(
    points: np.ndarray, cells: np.ndarray, fields: Mapping[str, tuple[np.ndarray, dict[str, float]]]
) -> bytes:
    """A PNG: three slices through a solid, or a flat habitat with the density as height."""
    import pyvista
    from PIL import Image

    solid, columns = points.shape[1] == 3, min(3, len(fields))
    kind = pyvista.CellType.TETRA if solid else pyvista.CellType.TRIANGLE
    grid = pyvista.UnstructuredGrid({kind: cells}, np.pad(points, [(0, 0), (0, 1 - solid)]))
    rows = -(-len(fields) // columns)
    plotter = pyvista.Plotter(
        shape=(rows, columns),
        off_screen=True,
        window_size=[520 * columns, 500 * rows],
        border=False,
    )
    for k, (name, (values, limits)) in enumerate(fields.items()):
        plotter.subplot(*divmod(k, columns))
        part, low, high = grid.copy(), limits["vmin"], limits["vmax"]
        part["density"] = values
        if solid:
            plotter.add_mesh(part.outline(), color="grey")
            part = part.slice_orthogonal()
        else:
            part.points[:, 2] = 0.25 * grid.length * (values - low) / (high - low)
        bar = {
            "title": " " * (k + 1),  # bars of one title would share a scale
            "fmt": "%.4g",
            "n_labels": 3,
            "position_x": 0.15,
            "width": 0.7,
        }
        bar |= {"position_y": 0.02, "title_font_size": 18, "label_font_size": 15}
        plotter.add_mesh(
            part,
            scalars="density",
            cmap="viridis",
            clim=(low, high),
            lighting=not solid,  # shading would change the slices' colours
            ambient=0.35,
            diffuse=0.65,
            scalar_bar_args=bar,
        )
        plotter.add_axes(
            zlabel="z" if solid else "density", xlabel="x", ylabel="y", viewport=(0, 0.72, 0.28, 1)
        )
        plotter.add_text(name, position="upper_edge", font_size=11)
        plotter.view_vector((-1, -1.6, 1.3))
        plotter.camera.zoom(0.88)
    content = io.BytesIO()
    Image.fromarray(plotter.screenshot()).save(content, "png")
    return content.getvalue()
