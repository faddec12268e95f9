"""Learn with the paper's settings, and show how far below the reference each run ends."""

import json
import sys
from pathlib import Path

import pcs_ref as pr

LIMITS = {"weighted": 5e-4, "aref": 2e-3}
REFERENCE = json.loads((Path(__file__).parents[1] / "tests/data/reference.json").read_text())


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
    return missed


if __name__ == "__main__":
    sys.exit(main())
