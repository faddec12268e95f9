"""The command line's grammar."""

import argparse
import re
from typing import Any, NoReturn

from pcs_cli import _console, _inspect, _learn, _oracle, _rates, _reproduce
from pcs_cli._experiments import EXPERIMENTS
from pcs_cli._inputs import DEMAPPERS, NAMES


def seed(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text} is not a whole number of at least 0")
    return int(text)


_OPTIONS: dict[str, dict[str, Any]] = {
    "--constellation": {
        "metavar": "NAME|FILE",
        "help": f"a file, or {NAMES} (default 256qam; IM/DD 8intensity)",
    },
    "--variable": {"metavar": "NAME", "help": "which of a file's several constellations"},
    "--labels": {"metavar": "FILE", "help": "bit labels, in place of the constellation's own"},
    "--probabilities": {"metavar": "FILE", "help": "p; for learn, its start"},
    "--entropy": {"type": float, "metavar": "H", "help": "the Maxwell-Boltzmann p of this entropy"},
    "--rate": {"metavar": "R", "help": "in bit"},
    "--ngmi": {"metavar": "G", "help": "1 - (H - BMI) / K"},
    "--snr": {"metavar": "DB", "help": "AWGN: 18 (default), 5,10 or FROM:TO:STEP, ends included"},
    "--constraint": {"choices": ["average", "peak", "none"], "help": "AWGN (default average)"},
    "--sigma1": {"metavar": "S", "help": "IM/DD: noise before the square; sweeps as for --snr"},
    "--sigma2": {"metavar": "S", "help": "IM/DD: noise after the square"},
    "--eta-ratio": {"type": float, "metavar": "C", "help": "the fibre in place of AWGN; try 0.4"},
    "--follows": {"choices": ["p", "batch"], "help": "what the fibre's noise follows (default p)"},
    "--vary": {"choices": ["probabilities", "points", "both"], "default": "probabilities"},
    "--average": {"action": "store_true", "help": "the mean p of the last half of the epochs"},
    "--demapper": {"choices": list(DEMAPPERS), "default": "matched"},
    "--metric": {"choices": ["mi", "bmi"], "default": "mi", "help": "(default %(default)s)"},
    "--method": {"choices": ["weighted", "aref", "uniform"], "default": "weighted"},
    "--epochs": {"type": int, "default": 200, "metavar": "E", "help": "(default 200)"},
    "--batches": {"type": int, "default": 20, "metavar": "B", "help": "an epoch (default 20)"},
    "--batch-size": {"type": int, "default": 2**15, "metavar": "N", "help": "(default 32768)"},
    "--starts": {"type": int, "default": 1, "metavar": "K", "help": "(default %(default)s)"},
    "--seed": {"type": seed, "help": "(default: a fresh one, saved with the results)"},
    "--backend": {"choices": ["numba", "numpy"], "default": "numba"},
    "--workers": {"type": int, "metavar": "W", "help": "threads (default: one for each CPU)"},
    "--no-optimum": {"action": "store_true", "help": "leave out the best MB and the optimum"},
    "--tol": {"type": float, "default": 1e-9, "help": "for the bounds, in bit (default 1e-9)"},
    "--samples": {"type": int, "default": 100_000, "metavar": "N", "help": "(default 100000)"},
    "--received": {"metavar": "Y,Y,...", "help": "such as 0.3,-1 or 0.3+0.9j (default: samples)"},
    "--parameter": {"choices": ["probabilities", "weights", "logits"], "default": "probabilities"},
    "--channel": {"choices": ["awgn", "imdd", "fiber"], "default": "awgn"},
    "--dimensions": {"type": int, "choices": [1, 2, 3, 4], "help": "(default: 1 and 2)"},
    "--precision": {"choices": ["float64", "float32"], "default": "float64"},
    "--extremes": {"action": "store_true", "help": "add zeros in p, and very high SNR"},
    "--out": {"metavar": "FILE", "help": "save the results as .json, .csv or .mat"},
    "--plot": {"metavar": "FILE", "help": "draw them as .png, .pdf or .svg; needs matplotlib"},
    "--json": {"action": "store_true", "help": "print one JSON object a line"},
}
_LINK = (
    "--constellation --variable --labels --snr --constraint --eta-ratio --follows --sigma1 "
    "--sigma2 --json"
)
_FILES = "--out --plot"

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

    def add(run: Any, options: str, **defaults: Any) -> argparse.ArgumentParser:
        sub = commands.add_parser(
            run.__name__, help=run.__doc__, description=run.__doc__, allow_abbrev=False
        )
        for option in options.split():
            sub.add_argument(option, **_OPTIONS[option])
        sub.set_defaults(run=run, **defaults)
        return sub

    add(
        _learn.learn,
        f"{_LINK} --probabilities --entropy --demapper --metric --method --epochs --batches "
        "--batch-size "
        f"--starts --seed --backend --workers --average --no-optimum {_FILES}",
    )
    add(_rates.rate, f"{_LINK} --probabilities --entropy --demapper --metric --seed {_FILES}")
    searching = (
        f"{_LINK} --probabilities --entropy --demapper --metric --vary --starts --seed {_FILES}"
    )
    add(_rates.optimize, searching, metric="bmi", starts=8)
    add(_rates.capacity, f"{_LINK} --tol --metric --seed {_FILES}")
    add(
        _rates.snr,
        "--constellation --variable --labels --probabilities --entropy --constraint "
        "--metric --rate --ngmi --json",
        metric=None,
    )
    add(_inspect.channel, f"{_LINK} --probabilities --entropy --samples --seed")
    add(_inspect.demap, f"{_LINK} --probabilities --entropy --demapper --received --seed")
    sub = add(
        _oracle.vectors,
        "--parameter --metric --channel --constraint --dimensions --precision --extremes "
        "--constellation --variable --labels",
        constraint="average",
    )
    sub.add_argument("--method", choices=["weighted", "aref", "exact", "any"], default="weighted")
    sub.add_argument("--snr", type=float, metavar="DB", help="the SNR of every case")
    sub.add_argument("--p", choices=["uniform"], help="the p of every case")
    sub.add_argument("--out", required=True, metavar="FILE", help=".json or .mat")
    sub = add(_oracle.check, "--json")
    sub.add_argument("file", metavar="FILE", help=".json or .mat")
    sub.add_argument(
        "--tolerance", type=float, default=0.0, help="a further error to accept, in bit"
    )
    sub = add(_reproduce.reproduce, "--seed --workers", seed=1)
    sub.add_argument(
        "figures", nargs="*", metavar="NAME", help=f"of {', '.join(EXPERIMENTS)} (default all)"
    )
    sub.add_argument("--out", required=True, metavar="DIR")
    sub.add_argument("--quick", action="store_true", help="a coarse version, in about a minute")
    return parser


def parse(words: list[str]) -> argparse.Namespace:
    if example := _EXAMPLES.get(" ".join(words)):
        _console.notice(f"An example; --help lists more: pcs-ref {example}")
        words = example.split()
    joined: list[str] = []
    for word in words:  # argparse would take -5:30:1 for an option
        if joined and joined[-1] in _OPTIONS and re.match(r"-[\d.]", word):
            joined[-1] += "=" + word
        else:
            joined.append(word)
    return _parser().parse_args(joined)
