"""Put the library's messages in the words of the command line."""

import re

# Each argument that a message may name, and its flag.
_FLAGS = {"snr_db": "--snr"} | {
    name: "--" + name.replace("_", "-")
    for name in [
        "batch_size",
        "batches",
        "constraint",
        "dimensions",
        "entropy",
        "epochs",
        "eta_ratio",
        "method",
        "metric",
        "precision",
        "rate",
        "sigma1",
        "sigma2",
        "starts",
        "tol",
        "tolerance",
        "vary",
        "workers",
    ]
}
_NAME = "|".join(_FLAGS)
_PHRASES = {
    "Constellation(points, labels), or read a file with labels='rows'": (
        "--labels FILE, or --labels rows"
    ),
    "constellation=Constellation(points, labels)": "--labels FILE, or --labels rows",
    "build Constellation(points)": "a file of points",
    'a channel whose constraint is "average" or "peak"': "AWGN with --constraint average or peak",
    ", in Python with at={'snr_db': ...}": " with --snr, or with --sigma1 and --sigma2",
    " or variable=": "",
    "dimensions, constraint, snr_db": "--dimensions, --constraint and --snr",
    "dimensions and constraint": "--dimensions and --constraint",
    "; see .error": "",
}


def with_flags(message: str) -> str:
    for phrase, replacement in _PHRASES.items():
        message = message.replace(phrase, replacement)
    message = re.sub(r"^size is", "the size of --constellation is", message)
    message = re.sub(rf"^({_NAME})(?= (is|holds) )", lambda it: _FLAGS[it[1]], message)
    message = re.sub(
        rf"""\b({_NAME})=["'](\w+)["']""", lambda it: f"{_FLAGS[it[1]]} {it[2]}", message
    )
    return re.sub(r"try (qam|intensity)\w*\((\d+)\)", r"try --constellation \2\1", message)
