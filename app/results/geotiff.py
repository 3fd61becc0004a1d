"""The final fields as a GeoTIFF, one band per species."""

import numpy as np

from ecotone.errors import needed
from ecotone.habitat.survey import Habitat
from ecotone.results.folder import Folder
from ecotone.results.raster import Raster
from ecotone.results.result import Result


def write_geotiff(folder: Folder, result: Result, habitat: Habitat) -> None:
    rasterio, frame = needed("rasterio", "domain"), habitat.geometry.frame
    pixels = int(np.clip(4 * np.sqrt(len(result.points)), 200, 4000))
    raster = Raster(frame.scale * result.points, result.cells, pixels)
    bands = np.array([raster(field) for field in result.fields().values()])
    (width, height), (west, _, _, north) = raster.pixel, raster.extent
    profile = {
        "driver": "GTiff",
        "count": len(bands),
        "height": bands.shape[1],
        "width": bands.shape[2],
        "dtype": "float64",
        "nodata": np.nan,
        "compress": "deflate",
        "crs": frame.crs or next((each.crs for each in habitat.data.maps.values()), None),
        "transform": rasterio.Affine(width, 0, west, 0, -height, north),
    }
    with rasterio.MemoryFile() as memory:
        with memory.open(**profile) as image:
            image.write(bands)
            image.descriptions = result.species
        folder.write("fields.tif", memory.read())
