"""A record of arrays as JSON text, and back."""

from __future__ import annotations

import base64
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray


def pack_arrays(arrays: Mapping[str, NDArray[Any]]) -> dict[str, Any]:
    little = {name: a.astype(a.dtype.newbyteorder("<")) for name, a in arrays.items()}
    # Byte by byte across the values, since the high bytes of numbers vary little.
    planes = [a.reshape(-1, 1).view(np.uint8).T.tobytes() for a in little.values()]
    return {
        "arrays": [[name, a.dtype.str, list(a.shape)] for name, a in little.items()],
        "bytes": base64.b64encode(zlib.compress(b"".join(planes), 3)).decode(),
    }


def unpack_arrays(data: Mapping[str, Any]) -> dict[str, NDArray[Any]]:
    raw = np.frombuffer(zlib.decompress(base64.b64decode(data["bytes"])), dtype=np.uint8)
    arrays, start = {}, 0
    for name, code, shape in data["arrays"]:
        dtype = np.dtype(code)
        stop = start + dtype.itemsize * int(np.prod(shape))
        planes = raw[start:stop].reshape(dtype.itemsize, -1)
        arrays[name], start = planes.T.copy().view(dtype).reshape(shape), stop
    return arrays
