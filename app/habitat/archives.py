"""Zip archives, which are read in place. No name in one is ever used as a path."""

import io
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ecotone.errors import InputError
from ecotone.inputs import limits

_SHAPEFILE = (".shp", ".shx", ".dbf", ".prj", ".cpg")
_DAMAGE = (OSError, ValueError, RuntimeError, EOFError, zipfile.BadZipFile, zlib.error)


@contextmanager
def opened(path: Path, key: str) -> Iterator[zipfile.ZipFile]:
    """Within the limit of size: zipfile reads no more of a member than its stated size."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(each.file_size for each in archive.infolist()) > limits.ARCHIVE_BYTES:
                raise InputError(
                    f"{key}: {path.name} unpacks to more than {limits.ARCHIVE_BYTES:,} bytes;"
                    " save only what the habitat needs"
                )
            yield archive
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"{key}: cannot read {path.name} ({error}); save it again") from None


def base_name(member: str) -> Path:
    return Path(member.replace("\\", "/").rpartition("/")[2])


def shapefile(archive: zipfile.ZipFile, member: str, key: str) -> bytes:
    """A zip of its own, in memory, with the parts of one shapefile under plain names."""
    parts = {name.lower(): name for name in archive.namelist()}
    if member[:-4].lower() + ".shx" not in parts:
        raise InputError(f"{key}: {base_name(member)} lacks its .shx; zip all of its parts")
    with zipfile.ZipFile(content := io.BytesIO(), "w") as alone:
        for suffix in _SHAPEFILE:
            if name := parts.get(member[:-4].lower() + suffix):
                alone.writestr(base_name(member).stem + suffix, archive.read(name))
    return content.getvalue()
