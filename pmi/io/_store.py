"""Open the netCDF file that `Imputations.save` writes."""

import json
import numbers
from pathlib import Path
from typing import Any

from pmi._errors import PmiError
from pmi._files import readable
from pmi._typing import PathLike
from pmi.data._imputations import Imputations

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def is_store(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_HDF5_SIGNATURE)) == _HDF5_SIGNATURE


def load(path: PathLike) -> Imputations:
    """Read imputations saved by `Imputations.save`. No code in the file is ever run."""
    import h5netcdf
    import xarray as xr

    from pmi.data._tree import from_groups

    source = readable(path)
    if not is_store(source):
        found = "is empty" if source.stat().st_size == 0 else "is not a file saved by pmi"
        raise PmiError(
            f"{source} {found}. Make one with `pmi impute` or Imputations.save; "
            "for imputations from other software, use pmi.read_imputations."
        )
    try:
        with h5netcdf.File(source, "r") as file:
            _check_format(source, dict(file.attrs))
        # One opening for all the groups, since another process may replace the file meanwhile.
        groups = xr.open_groups(
            source, engine="h5netcdf", decode_times=False, decode_timedelta=False
        )
        try:
            loaded = {path.lstrip("/") or "/": group.load() for path, group in groups.items()}
        finally:
            for group in groups.values():
                group.close()
        attrs = loaded["/"].attrs
        if attrs["format_version"] == 1:
            attrs["provenance"] = json.dumps(_from_format_1(json.loads(attrs["provenance"])))
        return Imputations(from_groups(loaded))
    except (PmiError, MemoryError):
        raise
    except Exception as error:  # HDF5 reports damage through many types of exception.
        raise PmiError(
            f"{source} is truncated or damaged ({error}). Copy it again, or save it again."
        ) from error


def _from_format_1(record: dict[str, Any]) -> dict[str, Any]:
    """Format 1 kept three facts only in its notes. Its plan is made when the model is needed."""
    notes = record.get("notes", [])
    return record | {
        "model_notes": notes[:2] if "imputer" in record else [],
        "shifted": any(note.startswith("Delta adjustment") for note in notes),
        "mask_inferred": any(note.startswith("No incomplete table was given") for note in notes),
    }


def _check_format(source: Path, attrs: dict[str, Any]) -> None:
    from pmi.data._tree import FORMAT_NAME, FORMAT_VERSION

    version = attrs.get("format_version")
    if str(attrs.get("format")) != FORMAT_NAME or not isinstance(version, numbers.Integral):
        raise PmiError(
            f"{source} is a netCDF or HDF5 file, but not one saved by pmi. "
            "Open it with xarray, or give a file from `pmi impute` or Imputations.save."
        )
    if int(version) > FORMAT_VERSION:
        raise PmiError(
            f"{source} has the newer format version {version}, written by "
            f"{attrs.get('written_by', 'a later pmi')}; this pmi reads up to version "
            f"{FORMAT_VERSION}. Upgrade pmi to open it."
        )
