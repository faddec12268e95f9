"""Run the experiments, saving each point as it is finished."""

import json
from argparse import Namespace
from pathlib import Path

from pcs_cli import _figures, _plots, _saving
from pcs_cli._console import Row, notice, say
from pcs_cli._experiments import EXPERIMENTS, Effort
from pcs_cli._progress import progress
from pcs_core.files.writing import csv

FORMAT, VERSION = "pcs-ref-reproduce", 1


def _finished_points(path: Path) -> dict[str, Row]:
    if not path.exists():
        return {}
    try:
        saved = json.loads(path.read_bytes())
        if (saved["format"], saved["version"]) == (FORMAT, VERSION):
            return {key: dict(row) for key, row in saved["points"].items()}
    except (ValueError, LookupError, TypeError, AttributeError):
        pass
    raise ValueError(f"{path} is damaged or of another version; move it away, or use another --out")


def reproduce(args: Namespace) -> None:
    """the paper's figures and their tables"""
    names = list(dict.fromkeys(args.figures or EXPERIMENTS))
    if unknown := set(names) - set(EXPERIMENTS):
        raise ValueError(f"{min(unknown)!r} is no figure; choose from {', '.join(EXPERIMENTS)}")
    folder, effort = Path(args.out), Effort(args.quick, args.seed, args.workers)
    folder.mkdir(parents=True, exist_ok=True)
    journal = folder / "points.json"
    _saving.check_path("--out", journal, (".json",))
    finished, drawing = _finished_points(journal), _plots.available()

    settings = {"quick": args.quick, "seed": args.seed}
    plan = {
        name: {
            json.dumps({"figure": name} | settings | EXPERIMENTS[name].method | place): place
            for place in EXPERIMENTS[name].places(args.quick)
        }
        for name in names
    }
    left = [(n, place) for n in names for key, place in plan[n].items() if key not in finished]
    progress.plan(sum(EXPERIMENTS[name].seconds(place) for name, place in left))
    if done := sum(key in finished for places in plan.values() for key in places):
        notice(f"Resuming: {done} finished points are in {journal}.")
    for name, places in plan.items():
        experiment = EXPERIMENTS[name]
        for key, place in places.items():
            if key not in finished:
                progress.stage(name)
                finished[key] = experiment.compute(effort, **place)
                document = {"format": FORMAT, "version": VERSION, "points": finished}
                _saving.write(journal, json.dumps(document))
                progress.advance(experiment.seconds(place))
        rows = [place | finished[key] for key, place in places.items()]
        files = [folder / f"{name}.csv", folder / f"{name}.png"][: 1 + drawing]
        _saving.write(files[0], csv([row | {"format_version": VERSION} for row in rows]))
        if drawing:
            _figures.draw(name, rows, files[1], args.quick)
        say(" ".join(map(str, files)))
