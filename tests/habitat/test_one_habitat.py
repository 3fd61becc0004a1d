"""One made-up lake, written in every format and projection, gives one answer."""

import zipfile
from pathlib import Path

import meshio
import numpy as np
import openpyxl
import pyogrio
import pyproj
import pytest
import shapely
import xarray as xr
from helpers import custom

import ecotone
from habitat.test_geography import raster, write

DEGREES = "EPSG:4326"


class Lake:
    """A ragged shore, an island, and a bed that slopes evenly, somewhere on the Earth."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        # Near the equator Web Mercator is within 1% of true, and would be kept as it is.
        lon, lat = random.uniform([-175, 10], [175, 65]) * random.choice([-1, 1])
        self.own = f"+proj=laea +lon_0={lon} +lat_0={lat} +datum=WGS84 +units=km"
        self.utm = f"EPSG:{(32601 if lat > 0 else 32701) + int((lon + 180) // 6)}"
        self.feet = f"+proj=aeqd +lon_0={lon + 1} +lat_0={lat} +datum=WGS84 +units=ft"
        shore = random.uniform(3, 5, 12) * np.exp(2j * np.pi * np.arange(12) / 12)
        self.shape = shapely.Polygon(np.c_[shore.real, shore.imag]) - shapely.box(0, 0, 1, 1.5)
        self.slope = random.uniform(1, 2, 2)
        self.sites = np.r_[
            random.uniform(-6, 6, (40, 2)), shapely.box(-6, -6, 6, 6).exterior.coords
        ]

    def moved(self, xy, crs, direction="FORWARD"):
        move = pyproj.Transformer.from_crs(self.own, crs, always_xy=True).transform
        return np.stack(move(xy[..., 0], xy[..., 1], direction=direction), axis=-1)

    def depth(self, xy):
        return 30 + xy @ self.slope

    def outline(self, name, crs):
        shape = shapely.transform(self.shape, lambda xy: self.moved(xy, DEGREES))
        if name.endswith((".msh", ".xdmf")):
            corners = shapely.get_coordinates(shapely.constrained_delaunay_triangles(self.shape))
            points, cells = np.unique(corners, axis=0, return_inverse=True)
            points = np.pad(self.moved(points, crs), [(0, 0), (0, 1)])
            mesh = meshio.Mesh(points, [("triangle", cells.reshape(-1, 4)[:, :3])])
            text = {"file_format": "gmsh22"} if name.endswith("msh") else {"data_format": "XML"}
            mesh.write(name, **text)
            return {"file": name, "crs": crs, "unit": "km"}
        inner = {"lake.zip": "lake.shp", "lake.kmz": "lake.kml"}.get(name, name)
        write(inner, [shape], crs, driver="KML" if inner == "lake.kml" else None)
        if inner != name:
            parts = list(Path().glob("lake.*"))
            with zipfile.ZipFile(name, "w") as archive:
                for part in parts:
                    archive.write(part, f"survey/{part}")
        return {"file": name, "size": 0.2, "unit": "km"}

    def grid(self, name, crs):
        ends = self.moved(self.sites, crs)
        (west, south), pixel = ends.min(axis=0), np.ptp(ends, axis=0).max() / 30
        x, y = west + pixel * np.arange(0.5, 30), south + pixel * np.arange(29.5, 0, -1)
        values = self.depth(self.moved(np.stack(np.meshgrid(x, y), axis=-1), crs, "INVERSE"))
        if name.endswith(".nc"):
            axes = {"lon": x % 360, "lat": y}
            xr.Dataset({"bed": (("lat", "lon"), values)}, axes).to_netcdf(name, engine="scipy")
        else:
            driver = "GTiff" if name.endswith(".tif") else "AAIGrid"
            raster(name, values, west, south + 30 * pixel, pixel, crs, driver)
        return name

    def soundings(self, name, crs):
        xy, values = self.moved(self.sites, crs), self.depth(self.sites)
        rows = [["x", "y", "depth"], *np.c_[xy, values].tolist()]
        if name.endswith(".csv"):
            Path(name).write_text("\n".join(",".join(map(str, row)) for row in rows))
        elif name.endswith(".xlsx"):
            book = openpyxl.Workbook()
            for row in rows:
                book.active.append(row)
            book.save(name)
        else:
            points = shapely.to_wkb(shapely.points(xy))
            pyogrio.raw.write(name, points, [values], ["depth"], geometry_type="Point", crs=crs)
            return name
        return {"file": name, "crs": crs}


@pytest.mark.filterwarnings("ignore:domain.file. its projection")
@pytest.mark.parametrize(
    ("seed", "name", "crs"),
    [
        (1, "lake.geojson", DEGREES),
        (2, "lake.kml", DEGREES),
        (3, "lake.kmz", DEGREES),
        (4, "lake.shp", "EPSG:3857"),
        (5, "lake.zip", "feet"),
        (6, "lake.gpkg", "utm"),
        (7, "lake.msh", DEGREES),
        (8, "lake.xdmf", "utm"),
    ],
)
def test_every_format_and_projection_gives_one_answer(seed, name, crs):
    lake, maps = Lake(seed), {}
    for k, system in enumerate([DEGREES, "EPSG:3857", lake.utm, lake.feet]):
        maps |= {kind + str(k): lake.grid(f"{k}.{kind}", system) for kind in ("tif", "asc")}
        kind = ("csv", "xlsx", "gpkg", "shp")[(k + seed) % 4]
        maps[kind] = lake.soundings(f"points.{kind}", system)
    if seed == 1:  # once, as it takes two processes
        maps["nc"] = lake.grid("bed.nc", DEGREES)
    domain = lake.outline(name, getattr(lake, crs, crs))
    found = ecotone.check(custom(domain, changes={"maps": maps}, u={}))
    # Smoothing may move the area by 0.2%, and UTM's own scale by as much again.
    assert found["measure"] == pytest.approx(lake.shape.area, rel=4e-3)
    mean = lake.depth(np.array(lake.shape.centroid.coords[0]))
    means = {key: each["mean"] for key, each in found["data"].items()}
    assert means == pytest.approx(dict.fromkeys(maps, mean), rel=1e-3)
