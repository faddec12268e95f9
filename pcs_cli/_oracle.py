"""The oracle's commands, for code in other languages."""

import json
from argparse import Namespace

import numpy as np

import pcs_oracle
from pcs_cli import _inputs, _saving
from pcs_cli._console import notice, say, say_json
from pcs_cli._wording import with_flags
from pcs_core.files.writing import matlab

_SETTINGS = (
    "parameter",
    "method",
    "metric",
    "channel",
    "constraint",
    "dimensions",
    "precision",
    "extremes",
    "p",
)


def vectors(args: Namespace) -> None:
    """write test cases with their expected answers"""
    _saving.check_path("--out", args.out, (".json", ".mat"), [args.constellation, args.labels])
    settings = {key: getattr(args, key) for key in _SETTINGS}
    if args.constellation is not None:
        transmitter = _inputs.Transmitter(args)
        settings["constellation"] = transmitter.at(None)[0]
        transmitter.say_how_it_was_read()
    elif args.labels or args.variable:
        raise ValueError("--labels and --variable go with --constellation")
    document = pcs_oracle.vectors(snr_db=args.snr, **settings)
    cases = document["cases"]
    if args.out.lower().endswith(".json"):
        _saving.write(args.out, json.dumps(document, separators=(",", ":")) + "\n")
    else:  # a struct array
        records = np.empty(len(cases), dtype=[(key, object) for key in cases[0]])
        for k, case in enumerate(cases):
            fields = case.values()
            records[k] = tuple(v if isinstance(v, str) else np.array(v, float) for v in fields)
        _saving.write(args.out, matlab(document | {"cases": records}))
    notice(f"{args.out}: {len(cases)} cases, version {document['version']}")


def check(args: Namespace) -> int:
    """judge a file of answers to the test cases"""
    report = pcs_oracle.check_answers(args.file, tolerance=args.tolerance)
    if args.json:
        say_json({"passed": report.passed, "mistakes": report.mistakes, "text": report.text})
    else:
        say(with_flags(report.text))
    return int(not report.passed)
