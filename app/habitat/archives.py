"""Zip archives, which are read in place."""

import zipfile
from pathlib import Path

from ecotone.errors import InputError
from ecotone.inputs import limits


def members(path: Path, key: str) -> list[str]:
    """The names of its files, once its size is known to be within the limit."""
    try:
        with zipfile.ZipFile(path) as archive:
            listed = archive.infolist()
    except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile) as error:
        raise InputError(f"{key}: cannot read {path.name} ({error}); save it again") from None
    if sum(each.file_size for each in listed) > limits.ARCHIVE_BYTES:
        raise InputError(
            f"{key}: {path.name} unpacks to more than {limits.ARCHIVE_BYTES:,} bytes;"
            " save only what the habitat needs"
        )
    names = [each.filename for each in listed if not each.is_dir()]
    return [name for name in names if not Path(name).name.startswith("._")]  # macOS's own
