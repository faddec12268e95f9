"""A small autoencoder in PyTorch, with a neural demapper: checked as it trains, and then judged."""

import math

import torch

import pcs_oracle
import pcs_ref as pr


def train(c, snr_db, steps=1200, size=1024):
    """p, the rate that the loop believes it has reached, and the reports on two of its steps."""
    torch.manual_seed(0)
    layers = torch.nn.Linear(1, 32), torch.nn.Tanh(), torch.nn.Linear(32, len(c))
    demapper = torch.nn.Sequential(*layers)
    logits, points = torch.zeros(len(c), requires_grad=True), torch.tensor(c.points).float()
    # The demapper must learn faster than p.
    groups = [{"params": demapper.parameters(), "lr": 0.03}, {"params": [logits], "lr": 0.01}]
    optimizer = torch.optim.Adam(groups, maximize=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    rates, reports = [], []
    for step in range(1, steps + 1):
        p = logits.softmax(0)
        counts = torch.tensor(pr.quantize(p, size))
        indices = torch.repeat_interleave(counts)
        x = (points / (p @ points.square()).sqrt())[indices, None]
        y = x + 10 ** (-snr_db / 20) * torch.randn_like(x)
        beliefs = demapper(3 * y) + p.log()
        scores = -torch.nn.functional.cross_entropy(beliefs, indices, reduction="none")
        rate = (-p @ p.log() + (p / counts)[indices] @ scores) / math.log(2)  # weights p / q
        if step in (20, steps):
            given = {"indices": indices, "demapped": beliefs, "x": x, "p": p, "y": y}
            reports.append(pcs_oracle.check_loss(rate, optimizer, channel=pr.AWGN(snr_db), **given))
        optimizer.zero_grad()
        rate.backward()
        optimizer.step()
        schedule.step()
        rates.append(rate.item())
    return logits.softmax(0), sum(rates[-200:]) / 200, reports


def main():
    c, snr_db = pr.pam(8), 12
    p, claimed, reports = train(c, snr_db)
    reports.append(pcs_oracle.check_result(c, pr.AWGN(snr_db), p, claimed=claimed, tolerance=0.01))
    print(*reports, sep="\n\n")
    return reports


if __name__ == "__main__":
    main()
