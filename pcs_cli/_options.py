"""The command line's grammar."""

import argparse
import inspect
import re
from collections.abc import Sequence
from typing import Any, NoReturn

import pcs_ref as pr
from pcs_cli import _console, _inspect, _learn, _oracle, _rates, _reproduce
from pcs_cli._experiments import EXPERIMENTS
from pcs_cli._inputs import DEMAPPERS, NAMES
from pcs_core.link import CONSTRAINTS, METRICS
from pcs_core.sampling import METHODS

Options = dict[str, dict[str, Any]]


def seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text} is not a whole number of at least 0")
    return int(text)


def _default(function: Any, argument: str) -> Any:
    return inspect.signature(function).parameters[argument].default


def _value(metavar: str, purpose: str, default: str, **more: Any) -> dict[str, Any]:
    """An option whose default is told in words."""
    return {"metavar": metavar, "help": f"{purpose} (default: {default})", **more}


def _number(metavar: str, purpose: str, default: float) -> dict[str, Any]:
    return _value(metavar, purpose, f"{default:g}", type=type(default)) | {"default": default}


def _choice(choices: Sequence[str], purpose: str) -> dict[str, Any]:
    """The first is the default."""
    return {"choices": choices, "default": choices[0], "help": f"{purpose} (default: {choices[0]})"}


def _switch(purpose: str) -> dict[str, Any]:
    return {"action": "store_true", "help": f"{purpose} (default: off)"}


_CONSTELLATION: Options = {
    "--constellation": _value("NAME|FILE", f"a file, or {NAMES}", "256qam; on IM/DD 8intensity"),
    "--variable": _value(
        "NAME", "which of a file's several constellations to take", "its only one"
    ),
    "--labels": _value(
        "FILE|rows", "the bit labels; rows takes the row numbers", "the constellation's own"
    ),
}
_P: Options = {
    "--probabilities": _value(
        "FILE",
        "p; for learn and optimize, a start",
        "the constellation file's, or else the command's own",
    ),
    "--entropy": _value(
        "H",
        "take for p, or for its start, the Maxwell-Boltzmann distribution of H bit",
        "none",
        type=float,
    ),
}
_CONSTRAINT: Options = {
    "--constraint": _choice(CONSTRAINTS, "which power AWGN scales to 1") | {"default": None}
}
_CHANNEL: Options = {
    "--snr": _value(
        "DB",
        "the SNR: one, a list 5,10 or FROM:TO:STEP with both ends",
        "the file's own, or else 18",
    ),
    **_CONSTRAINT,
    "--eta-ratio": _value(
        "C", "take the fibre, with this nonlinearity; try 0.4", "AWGN", type=float
    ),
    "--follows": _choice(
        ["p", "batch"], "whether the fibre's noise follows p, or what a batch sends"
    )
    | {"default": None},
    "--sigma1": _value(
        "S", "take IM/DD, with this noise before the square; sweeps like --snr", "AWGN"
    ),
    "--sigma2": _value("S", "IM/DD's noise after the square; it goes with --sigma1", "none"),
}
_JSON: Options = {"--json": _switch("print one JSON object per line")}
_LINK = _CONSTELLATION | _CHANNEL | _JSON
_DEMAPPER: Options = {
    "--demapper": _choice(
        list(DEMAPPERS),
        "the receiver: the true posterior, max-log LLRs, or a Gaussian of each point's moments",
    )
}
_SEED: Options = {"--seed": _value("S", "the seed of all random numbers", "a fresh one", type=seed)}
_WORKERS: Options = {"--workers": _value("W", "the number of threads", "one per CPU", type=int)}
_FILES: Options = {
    "--out": _value("FILE", "save the results as .json, .csv or .mat", "not saved"),
    "--plot": _value(
        "FILE", "draw the results as .png, .pdf or .svg; needs matplotlib", "not drawn"
    ),
}


def _metric(purpose: str, default: str | None = None) -> Options:
    """With a default in words, the command chooses."""
    settings = _choice(list(METRICS), f"{purpose}; gmi is bmi")
    if default is not None:
        settings |= {"default": None, "help": f"{purpose}; gmi is bmi (default: {default})"}
    return {"--metric": settings | {"type": lambda word: METRICS.get(word, word)}}


def _starts(function: Any) -> dict[str, Any]:
    purpose = "the number of starts, of which the best result is kept"
    return _number("K", purpose, _default(function, "starts"))


_LEARN: Options = {
    **_metric("the rate to maximise"),
    "--method": _choice(
        METHODS,
        "importance weights, gradient addition, or importance weights on uniform batches",
    ),
    "--epochs": _number("E", "the number of epochs", _default(pr.learn, "epochs")),
    "--batches": _number("B", "the number of batches in an epoch", _default(pr.learn, "batches")),
    "--batch-size": _number(
        "N", "the number of samples in a batch", _default(pr.learn, "batch_size")
    ),
    "--starts": _starts(pr.learn),
    "--backend": _choice(["numba", "numpy"], "compiled kernels, or plain and far slower NumPy"),
    "--average": _switch("return the mean p of the last half of the epochs"),
    "--no-optimum": _switch("leave out the best Maxwell-Boltzmann distribution and the optimum"),
}
_RATE: Options = {
    **_metric("the rate that --compare compares; both are given, and bmi insists on labels"),
    "--compare": _value(
        "CONSTELLATION",
        "set the result beside uniform p, the best MB and the optimum, on this constellation or "
        "else on the same points, and give its gain in dB",
        "no comparison",
        nargs="?",
        const=True,
    ),
}
_OPTIMIZE: Options = {
    **_metric("the rate to maximise", "bmi; without labels, mi"),
    "--vary": _choice(["probabilities", "points", "both"], "what may change"),
    "--starts": _starts(pr.optimize),
}
_CAPACITY: Options = {
    **_metric("the rate to maximise; only the MI has a capacity"),
    "--tol": _number(
        "T", "the largest distance between the bounds, in bit", _default(pr.capacity, "tol")
    ),
}
_SNR: Options = {
    "--rate": _value("R", "the rate to reach, in bit; sweeps like --snr", "none; or pass --ngmi"),
    "--ngmi": _value("G", "the NGMI to reach, 1 - (H - BMI) / K", "none; or pass --rate"),
    "--entropy": _value(
        "H", "take for p the Maxwell-Boltzmann distribution of H bit; sweeps like --snr", "none"
    ),
    **_metric("the rate that is meant", "mi; with --ngmi, bmi"),
}
_VECTORS: Options = {
    "--out": {"metavar": "FILE", "required": True, "help": "the .json or .mat file to write"},
    "--parameter": _choice(
        ["probabilities", "weights", "logits"], "what your gradient is taken in"
    ),
    "--method": _choice(
        ["weighted", "aref", "exact", "any"],
        "your estimator: importance weights, gradient addition, a quadrature, or any right one",
    ),
    **_metric("the rate that your code computes"),
    "--channel": _choice(["awgn", "imdd", "fiber"], "the channel of the cases"),
    "--constraint": _choice(CONSTRAINTS, "which power AWGN scales to 1"),
    "--dimensions": _value(
        "D", "the real coordinates of a point", "1 and 2", type=int, choices=[1, 2, 3, 4]
    ),
    "--precision": _choice(["float64", "float32"], "your arithmetic, which sets the tolerances"),
    "--extremes": _switch("add cases with zeros in p, and with a very high SNR"),
    **_CONSTELLATION,
    "--constellation": _value("NAME|FILE", "the constellation of every case", "various"),
    "--snr": _value("DB", "the SNR of every case", "various", type=float),
    "--p": _value("uniform", "give every case a uniform p", "various", choices=["uniform"]),
}
_CHECK: Options = {
    "file": {"metavar": "FILE", "help": "the answers, as .json or .mat"},
    "--tolerance": _number("T", "a further error that you accept, in bit", 0.0),
}
_REPRODUCE: Options = {
    "figures": _value("NAME", f"some of {', '.join(EXPERIMENTS)}", "all", nargs="*"),
    "--out": {"metavar": "DIR", "required": True, "help": "the folder for the figures and tables"},
    "--quick": _switch("a coarse version, in a minute or two"),
    "--seed": _value("S", "the seed of all random numbers", "1", type=seed) | {"default": 1},
}
_COMMANDS: dict[Any, Options] = {
    _learn.learn: _LINK | _P | _DEMAPPER | _LEARN | _SEED | _WORKERS | _FILES,
    _rates.rate: _LINK | _P | _DEMAPPER | _RATE | _SEED | _FILES,
    _rates.optimize: _LINK | _P | _DEMAPPER | _OPTIMIZE | _SEED | _FILES,
    _rates.capacity: _LINK | _CAPACITY | _SEED | _FILES,
    _rates.snr: _CONSTELLATION | _P | _SNR | _CONSTRAINT | _JSON,
    _inspect.channel: _LINK
    | _P
    | _SEED
    | {"--samples": _number("N", "the number of samples", 100_000)},
    _inspect.demap: _LINK
    | _P
    | _DEMAPPER
    | _SEED
    | {
        "--received": _value(
            "Y,Y,...",
            "the values to demap, as 0.3,-1 or 0.3+0.9j; above two dimensions, a symbol is D real "
            "values or two complex ones",
            "six samples",
        )
    },
    _oracle.vectors: _VECTORS,
    _oracle.check: _CHECK | _JSON,
    _reproduce.reproduce: _REPRODUCE | _WORKERS,
}
FLAGS = {flag for options in _COMMANDS.values() for flag in options if flag.startswith("--")}

# What a script does when it is run with no arguments.
_EXAMPLES = {
    "": "learn --constellation 16qam --snr 8 --epochs 40 --batch-size 1024 --backend numpy",
    "capacity": "capacity --constellation 8pam --constraint peak --snr -5:30:5",
    "channel": "channel --constellation 8intensity --sigma1 0.1 --sigma2 0.2 --seed 1",
    "demap": "demap --constellation 16qam --snr 10 --seed 1",
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}; see {self.prog} --help")


def _parser() -> _Parser:
    parser = _Parser(prog="pcs-ref", description="Learn and check probabilistic shaping.")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    parsers = [parser]
    for run, options in _COMMANDS.items():
        sub = commands.add_parser(
            run.__name__, help=run.__doc__, description=run.__doc__, allow_abbrev=False
        )
        for option, settings in options.items():
            sub.add_argument(option, **settings)
        sub.set_defaults(run=run)
        parsers.append(sub)
    for each in parsers:  # three of the scripts are commands, and tell their version too
        each.add_argument("--version", action="version", version=f"pcs-ref {pr.__version__}")
    return parser


def parse(words: list[str]) -> argparse.Namespace:
    if example := _EXAMPLES.get(" ".join(words)):
        _console.notice(f"An example; --help lists more: pcs-ref {example}")
        words = example.split()
    joined: list[str] = []
    for word in words:  # argparse would take -5:30:1 for an option
        if joined and joined[-1] in FLAGS and re.match(r"-[\d.]", word):
            joined[-1] += "=" + word
        else:
            joined.append(word)
    return _parser().parse_args(joined)
