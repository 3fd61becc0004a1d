"""A run's fields as XDMF with one HDF5 file, which other programs read more readily than .npy."""

import os
import re
import xml.etree.ElementTree as ET
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ecotone.errors import ComputationError, InputError
from ecotone.isolation import HelperFailed, isolated
from ecotone.launcher import announced_ranks, prepare_for_mpi
from ecotone.results import xdmf
from ecotone.results.folder import PathLike, replacing
from ecotone.results.result import RUN, Result, Time, read_run, stored_array


def export(
    folder: PathLike,
    file: PathLike,
    *,
    time: Time | None = None,
    overwrite: bool = False,
    comm: Any = None,
) -> Path:
    """Write a run's snapshots, or only that at `time`, to FILE.xdmf and FILE.h5.

    Of the ranks of `comm`, by default all, the first writes and the others wait.
    """
    work = partial(_export, Path(folder), Path(file), time, overwrite)
    if comm is None and announced_ranks(os.environ) == 1:
        return work()
    prepare_for_mpi()
    from ecotone.parallel import on_root, world

    comm = world(comm)
    if len(set(comm.allgather(Path(file)))) > 1:
        raise InputError("FILE: differs between ranks; for one each, give comm=MPI.COMM_SELF")
    return on_root(comm, work)


def _export(folder: Path, file: Path, time: Time | None, overwrite: bool) -> Path:
    result = read_run(folder)
    number = result.snapshot_number(time, "export" if time is None else "--time")
    _require_free(file, overwrite)
    arrays, only = file.with_suffix(".h5"), None if time is None else number
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        with replacing(file) as new_index, replacing(arrays) as new_arrays:
            new_index.touch()  # a folder that cannot be written in is found out before the work
            new_index.write_bytes(isolated(_write, result, only, new_arrays, arrays.name))
    except OSError as error:
        raise InputError(f"FILE: cannot write {file} ({error.strerror}); choose another") from None
    except HelperFailed as error:
        found = re.search(r"error message = '(.*?)'", str(error))  # amid HDF5's buffers and offsets
        cause = found[1] if found else error
        raise ComputationError(
            f"cannot write {arrays} ({cause}). Make room, or see `ecotone doctor`"
        ) from None
    return file


def _require_free(file: Path, overwrite: bool) -> None:
    if file.suffix.lower() not in (".xdmf", ".xmf"):
        raise InputError(f"FILE: {file} does not end in .xdmf; give a name that does")
    if ":" in file.name or file.name != file.name.lstrip():
        raise InputError("FILE: XDMF cannot refer to a name with : or a leading space; rename it")
    if file.name == xdmf.INDEX and os.path.exists(file.with_name(RUN)):
        raise InputError(f"FILE: {file} is part of a run; choose another name")
    for path in (file, file.with_suffix(".h5")):
        if os.path.isdir(path):
            raise InputError(f"FILE: {path} is a folder; choose another name")
        if os.path.lexists(path) and not overwrite:
            raise InputError(
                f"FILE: {path} exists already; choose another name, or add --overwrite"
            )


def _write(result: Result, only: int | None, path: Path, name: str) -> bytes:
    """Writes the HDF5 file that will have this `name`, and returns the XDMF that describes it.

    DOLFINx looks for a grid named "mesh". `meshio.read` takes nothing beside that, not even a time.
    """
    import h5py

    root = ET.Element("Xdmf", Version="3.0")
    domain = ET.SubElement(root, "Domain")
    with h5py.File(path, "w") as arrays:

        def stored(tag: str, key: str, values: np.ndarray, **attributes: str) -> ET.Element:
            arrays[key] = values
            element = ET.Element(tag, attributes)
            item = ET.SubElement(element, "DataItem", Format="HDF", Precision="8")
            item.set("NumberType", "Float" if values.dtype.kind == "f" else "Int")
            item.set("Dimensions", " ".join(map(str, values.shape)))
            item.text = f"{name}:{key}"
            return element

        def fields(number: int) -> list[ET.Element]:
            t, group = result.times[number], f"/fields/{number:06d}"
            arrays.create_group(group).attrs["t"] = t
            kind = {"AttributeType": "Scalar", "Center": "Node"}
            return [
                stored("Attribute", f"{group}/{row}", field, Name=species, **kind)
                for row, (species, field) in enumerate(result.fields(t).items())
            ]

        assert result.folder
        dimension = result.info["dimension"]
        quadratic = result.info["degree"] == 2 and dimension > 1
        cells = stored_array(result.folder / (xdmf.ELEMENTS if quadratic else xdmf.CELLS))
        # XDMF has no lone X, and from XYZ DOLFINx would make a surface in space.
        axes = "XYZ" if dimension == 3 else "XY"
        points = stored_array(result.folder / xdmf.POINTS)[:, : len(axes)]
        topology = xdmf.topology(dimension, cells.shape)
        mesh = [
            stored("Topology", "/mesh/topology", cells.astype(np.int64), **topology),
            stored("Geometry", "/mesh/geometry", points, GeometryType=axes),
        ]
        del cells, points
        grid = ET.SubElement(domain, "Grid", Name="mesh", GridType="Uniform")
        grid.extend(mesh)
        if only is not None:
            grid.extend(fields(only))
        else:
            series = ET.SubElement(
                domain, "Grid", Name="fields", GridType="Collection", CollectionType="Temporal"
            )
            for number, t in enumerate(result.times.tolist()):
                grid = ET.SubElement(series, "Grid", Name="habitat", GridType="Uniform")
                grid.extend([ET.Element("Time", Value=repr(t)), *mesh, *fields(number)])
    ET.indent(root)
    return bytes(ET.tostring(root, encoding="utf-8", xml_declaration=True))
