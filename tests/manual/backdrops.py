"""What a snippet of a scenario may take for granted: the rest of the file, and its data."""

import re
import shutil
from pathlib import Path

import numpy as np
import openpyxl
import rasterio
import xarray

import ecotone
from ecotone.inputs.scenario import bundled
from ecotone.isolation import isolated

LON, LAT = np.linspace(9.9, 10.1, 21), np.linspace(50.04, 49.96, 9)
ANIMALS = ("deer", "trout", "adult", "young", "fish", "invader", "resident", "plankton")


def backdrop(page, snippet):
    if page in ("tutorial.md", "habitats.md"):
        write_data(snippet)
        return ecotone.load("lake", {"time.end": 1}).to_dict()
    named = set(re.findall(r"\w+", snippet))
    animal = {"diffusion": 0.01, "reaction": 0, "initial": "1 + x"}
    time = {"start": "2020-03-01", "unit": "year", "end": 1.5}
    Path("landings.csv").write_text("t,landings\n0,0.1\n2,0.2\n")
    return {
        "model": {"kind": "custom"},
        "domain": {"shape": "box" if "z" in named else "rectangle", "cells": 4},
        "time": {} if "[time]" in snippet else time,
        "parameters": {"D": 0.1, "K": 10, "food": "0.01*x"},
        "regions": {"bay": {"where": "x < 0.5"}, "reserve": {"where": "y < 0.25"}},
        "tables": {"landings": "landings.csv"} if "landings" in named else {},
        "species": {name: dict(animal) for name in ANIMALS if name in named} or {"u": animal},
    }


def write_data(snippet):
    """Over the bundled lake."""
    shutil.copy(bundled()["lake"].with_name("lake-reserve.geojson"), "reserve.geojson")
    for name in ("lake-reserve.geojson", "lake-outline.geojson", "lake-depth.asc"):
        shutil.copy(bundled()["lake"].with_name(name), name)
    rows = (f"{lon},{lat},{5 + 40 * (lon - 9.9)}\n" for lon in LON for lat in LAT)
    Path("soundings.csv").write_text("lon,lat,depth\n" + "".join(rows))
    Path("temperature.csv").write_text("t,temperature\n0,4\n0.5,20\n")
    book = openpyxl.Workbook()
    for row in (("t", "tonnes"), (0, 3), (1, 4)):
        book.active.append(row)
    book.save("catch.xlsx")
    place = {"crs": "EPSG:4326", "transform": rasterio.Affine(0.01, 0, 9.895, 0, -0.01, 50.045)}
    with rasterio.open("cover.tif", "w", "GTiff", 21, 9, 2, dtype="uint8", **place) as file:
        file.write(np.ones((2, 9, 21), "uint8"))
    if "sea.nc" in snippet:
        axes = {
            "depth": ("depth", [0.0, 10.0], {"units": "m", "positive": "down"}),
            "lat": ("lat", LAT, {"units": "degrees_north"}),
            "lon": ("lon", LON, {"units": "degrees_east"}),
        }
        sea = xarray.Dataset({"temp": (list(axes), np.full((2, 9, 21), 12.0))}, axes)
        isolated(sea.to_netcdf, Path("sea.nc").absolute())
