"""The files that are read along with a data file, though a scenario never names them."""

import hashlib
import re
import xml.etree.ElementTree as ET
from pathlib import Path

_SIDECAR = ".aux.xml"  # GDAL's
_OF_RASTERS = ".prj", ".wld", ".tab"
_BY_SUFFIX = {
    ".shp": (".shx", ".dbf", ".prj", ".cpg"),
    ".tif": (".tfw", ".tifw", *_OF_RASTERS),
    ".tiff": (".tfw", ".tiffw", *_OF_RASTERS),
    ".asc": _OF_RASTERS,
}
_XDMF = ".xdmf", ".xmf"
# A GIS also keeps statistics in the sidecar, and adds them to a map that is merely looked at.
_MEANINGFUL = re.compile(rb"<(SRS|GeoTransform|NoDataValue|Scale|Offset)\b.*?</\1>", re.DOTALL)


def may_have_companions(path: Path) -> bool:
    return path.suffix.lower() in (*_BY_SUFFIX, *_XDMF)


def companions(path: Path) -> list[Path]:
    """Those that exist, in an order that does not depend on the file's name."""
    suffix = path.suffix.lower()
    if suffix in _XDMF:
        named = _arrays_of(path)
    elif suffix in _BY_SUFFIX:
        endings = (ending for each in _BY_SUFFIX[suffix] for ending in (each, each.upper()))
        named = [*map(path.with_suffix, endings), path.with_name(path.name + _SIDECAR)]
    else:
        named = []
    # Where the file system ignores case, both spellings are one file.
    found = {str(each).lower(): each for each in named if each.is_file()}
    return list(found.values())


def _arrays_of(path: Path) -> list[Path]:
    try:
        items = ET.parse(path).getroot().iter("DataItem")
    except (OSError, ET.ParseError):
        return []  # reported when the mesh is read
    outside = (item.text or "" for item in items if item.get("Format") in ("HDF", "Binary"))
    return [path.parent / text.strip().partition(":")[0] for text in outside]


def digest(path: Path) -> str:
    """Of a file's content."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def digest_of_companions(path: Path) -> str:
    """Such as ".shx 5f2b..., .dbf 09c1...", so that a message shows which has changed."""
    parts = []
    for each in companions(path):
        if not each.name.endswith(_SIDECAR):
            parts.append(f"{each.suffix.lower()} {digest(each)}")
        elif said := b"".join(found[0] for found in _MEANINGFUL.finditer(each.read_bytes())):
            parts.append(f"{_SIDECAR} {hashlib.sha256(said).hexdigest()[:16]}")
    return ", ".join(parts) or "none"
