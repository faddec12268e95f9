"""Learn with the paper's settings, and show how far below the reference each run ends."""

import json
import sys
from itertools import product
from pathlib import Path

import pcs_ref as pr

LIMITS = {"weighted": 5e-4, "aref": 2e-3}
DATA = Path(__file__).parents[1] / "tests" / "data"
REFERENCE, FIBER = (
    json.loads((DATA / it).read_text("utf-8")) for it in ("reference.json", "fiber.json")
)


def runs():
    for row in REFERENCE["qam256_average"]:
        for metric in ("mi", "bmi"):
            name = f"256-QAM, {row['snr_db']} dB, {metric}"
            yield name, pr.qam(256), pr.AWGN(row["snr_db"]), metric, 1, row[metric]["best_found"]
    for row in REFERENCE["intensity_pam8"]:
        sigmas = row["sigma1"], row["sigma2"]
        starts = 8 if sigmas == (0.3, 1.0) else 1  # the BMI has two maxima there
        yield (
            f"IM/DD {sigmas}, bmi",
            pr.intensity_pam(8),
            pr.IMDD(*sigmas),
            "bmi",
            starts,
            row["best_found_bmi"],
        )


def further_runs():
    """The name, the arguments of learn, the rate where it should end, and how near to that."""
    for snr_db, metric in product((18, 20, 22.5, 25), ("mi", "bmi")):
        link = pr.qam(256), pr.AWGN(snr_db)
        best = pr.optimize(*link, metric=metric, rng=1).rate
        yield (
            f"averaged, {snr_db} dB, {metric}",
            link,
            {"metric": metric, "average": True},
            best,
            1e-5,
        )
    for row in FIBER["rates"]:
        for key, follows, method, limit in [
            ("best_found", "p", "weighted", 5e-4),
            ("without_noise_term", "batch", "weighted", 2e-3),
            ("uniform_sampling", "batch", "uniform", 2e-3),
        ]:
            link = pr.qam(row["qam"]), pr.Fiber(row["snr_db"], row["eta_ratio"], follows)
            name = f"fibre, {row['qam']}-QAM, {row['metric']}, {key}"
            yield name, link, {"metric": row["metric"], "method": method}, row[key], limit


def main():
    print(f"{'bit below the reference':<28}" + "".join(f"{method:>10}" for method in LIMITS))
    missed = False
    for name, c, channel, metric, starts, best in runs():
        gaps = {
            method: best
            - pr.learn(c, channel, metric=metric, method=method, starts=starts, rng=1).rate
            for method in LIMITS
        }
        missed |= any(gaps[method] > limit for method, limit in LIMITS.items())
        print(f"{name:<28}" + "".join(f"{gap:10.1e}" for gap in gaps.values()), flush=True)
    for name, link, options, rate, limit in further_runs():
        gap = rate - pr.learn(*link, rng=1, **options).rate
        missed |= abs(gap) > limit
        print(f"{name:<42}{gap:10.1e}", flush=True)
    return missed


if __name__ == "__main__":
    sys.exit(main())
