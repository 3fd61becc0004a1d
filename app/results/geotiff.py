"""Fields as a GeoTIFF, one band for each."""

from collections.abc import Mapping

import numpy as np

from ecotone.errors import needed
from ecotone.habitat.frame import Frame
from ecotone.habitat.survey import Habitat
from ecotone.results.folder import Folder
from ecotone.results.raster import Raster
from ecotone.results.result import Result


def raster_of(frame: Frame, points: np.ndarray, cells: np.ndarray) -> Raster:
    return Raster(frame.scale * points, cells, int(np.clip(4 * np.sqrt(len(points)), 200, 4000)))


def write_geotiff(folder: Folder, result: Result, habitat: Habitat) -> None:
    frame = habitat.geometry.frame
    raster = raster_of(frame, result.points, result.cells)
    crs = frame.crs or next((each.crs for each in habitat.data.maps.values()), None)
    images = {name: raster(field) for name, field in result.fields().items()}
    folder.write("fields.tif", geotiff(raster, images, crs))


def geotiff(raster: Raster, images: Mapping[str, np.ndarray], crs: str | None) -> bytes:
    rasterio, bands = needed("rasterio", "domain"), np.array(list(images.values()))
    (width, height), (west, _, _, north) = raster.pixel, raster.extent
    profile = {
        "driver": "GTiff",
        "count": len(bands),
        "height": bands.shape[1],
        "width": bands.shape[2],
        "dtype": "float64",
        "nodata": np.nan,
        "compress": "deflate",
        "crs": crs,
        "transform": rasterio.Affine(width, 0, west, 0, -height, north),
    }
    with rasterio.MemoryFile() as memory:
        with memory.open(**profile) as image:
            image.write(bands)
            image.descriptions = tuple(images)
        return bytes(memory.read())
