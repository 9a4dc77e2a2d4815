"""The variables of a netCDF file. Not collective."""

import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

from hpcocp.arrays import Array
from hpcocp.errors import InputError
from hpcocp.formats.common.files import read_bytes
from hpcocp.io_errors import system_failure

CLASSIC = (b"CDF\1", b"CDF\2", b"CDF\5")  # how a file begins unless it is HDF5
_PADDING = 2**16  # bytes: more than the library reads ahead


class NetcdfFile(NamedTuple):
    sizes: dict[str, int]
    arrays: dict[str, Array]
    attributes: dict[str, dict[str, Any]]  # of each array


def read_netcdf(path: Path, wanted: re.Pattern[str]) -> NetcdfFile:
    """Read the dimensions, and the variables whose names are `wanted`. Read from memory, a file needs no lock."""
    data = bytearray(read_bytes(path))
    if data[:4] not in CLASSIC:
        return _read(data, wanted)
    # The library does not notice that such a file is short. What lies beyond its end changes with the padding.
    data += b"\0" * _PADDING
    found = _read(data, wanted)
    data[-_PADDING:] = b"\1" * _PADDING
    again = _read(data, wanted).arrays
    if again.keys() != found.arrays.keys() or any(again[key].tobytes() != found.arrays[key].tobytes() for key in again):
        raise InputError("the file is truncated")
    return found


def _read(data: bytearray, wanted: re.Pattern[str]) -> NetcdfFile:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "numpy.ndarray size changed")  # harmless, and NumPy itself hides it
        import netCDF4  # slow to import

    try:
        with netCDF4.Dataset("in memory", memory=data) as file:
            file.set_auto_mask(False)
            file.set_auto_chartostring(False)
            variables = {name: each for name, each in file.variables.items() if wanted.fullmatch(name)}
            return NetcdfFile(
                {name: len(each) for name, each in file.dimensions.items()},
                {name: each[:] for name, each in variables.items()},
                {name: {key: each.getncattr(key) for key in each.ncattrs()} for name, each in variables.items()},
            )
    except (OSError, RuntimeError) as error:
        if isinstance(system_failure(error, Path()), MemoryError):
            raise
        # No disk is involved, whatever the error's number says.
        raise InputError("the file is truncated or damaged, or it is no netCDF file, as one of Exodus is") from None
