"""A script: turn the .mat file on stdin into JSON. Status 2 means that stdout holds a refusal."""

import io
import json
import struct
import sys
import zlib


def _convert(data: bytes, room: int) -> str:
    from scipy.io import loadmat

    if data.startswith(b"MATLAB 7.3"):
        raise OverflowError("it is in MATLAB's v7.3 format; save it with save(..., '-v7')")
    at, tag = 128, "<II" if data[126:128] == b"IM" else ">II"
    while at < len(data):
        kind, size = struct.unpack_from(tag, data, at)
        body, at = data[at + 8 : at + 8 + size], at + 8 + size
        room -= len(zlib.decompressobj().decompress(body, room + 1)) if kind == 15 else size
        if room < 0:
            raise OverflowError("it unpacks to more than 64 MB, which is the limit")
    variables = loadmat(io.BytesIO(data), simplify_cells=True)
    wanted = {key: variables[key] for key in ("version", "settings", "answers") if key in variables}
    return json.dumps(wanted, default=lambda x: x.tolist() if hasattr(x, "tolist") else str(x))


if __name__ == "__main__":
    try:
        print(_convert(sys.stdin.buffer.read(), int(sys.argv[1])))
    except OverflowError as refusal:
        print(refusal)
        sys.exit(2)
