"""Reading an HDF5 file without a lock."""

import traceback
from typing import BinaryIO

import h5py


def open_hdf5(stream: BinaryIO) -> h5py.File:
    """Open a file through a stream, so that HDF5 takes no lock, and ignores how else the process has it open."""
    try:
        return h5py.File(stream, "r")
    except BaseException as error:
        # h5py's frames hold an HDF5 object that calls back into Python. If a kept error holds that until
        # MPI ends, which is after Python has, the process crashes.
        traceback.clear_frames(error.__traceback__)
        raise
