"""A small autoencoder in PyTorch, with a neural demapper: checked, trained, and then judged."""

import math

import torch

import pcs_oracle
import pcs_ref as pr


def new_demapper(size):
    torch.manual_seed(0)
    layers = torch.nn.Linear(1, 32), torch.nn.Tanh(), torch.nn.Linear(32, size)
    return torch.nn.Sequential(*layers).double()


def rate(logits, demapper, points, indices, noise, snr_db):
    """The importance-weighted MI in bit, and the scores. The demapper is told the prior."""
    p = logits.softmax(0)
    x = points / (p @ points.square().sum(1)).sqrt()
    y = x[indices] + 10 ** (-snr_db / 20) * noise
    beliefs = demapper(3 * y) + p.log()
    scores = -torch.nn.functional.cross_entropy(beliefs, indices, reduction="none")
    omega = p[indices] / torch.bincount(indices)[indices]
    return (-p @ p.log() + omega @ scores) / math.log(2), scores


def check(c):
    """Before any training: is the gradient right, whatever the demapper believes?"""
    demapper = new_demapper(len(c))

    def answer(case):
        logits = torch.tensor(case.parameters, requires_grad=True)
        arrays = map(torch.tensor, (case.points, case.indices, case.noise))
        value, scores = rate(logits, demapper, *arrays, case.snr_db)
        gradient = torch.autograd.grad(value, logits)[0]
        return {"value": value, "gradient": gradient, "scores": scores}

    return pcs_oracle.check(answer, parameter="logits", constellation=c)


def train(c, snr_db, steps=1200, size=1024):
    """p, and the rate that the loop believes it has reached. The demapper learns faster than p."""
    logits = torch.zeros(len(c), dtype=torch.float64, requires_grad=True)
    demapper, points = new_demapper(len(c)), torch.tensor(c.points)[:, None]
    groups = [{"params": demapper.parameters(), "lr": 0.03}, {"params": [logits], "lr": 0.01}]
    optimizer = torch.optim.Adam(groups, maximize=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    values = []
    for _ in range(steps):
        indices = torch.repeat_interleave(torch.tensor(pr.quantize(logits.softmax(0), size)))
        noise = torch.randn(size, 1, dtype=torch.float64)
        value, _ = rate(logits, demapper, points, indices, noise, snr_db)
        optimizer.zero_grad()
        value.backward()
        optimizer.step()
        schedule.step()
        values.append(value.item())
    return logits.softmax(0), sum(values[-200:]) / 200


def main():
    c, snr_db = pr.pam(8), 12
    print(before := check(c))
    p, claimed = train(c, snr_db)
    print(after := pcs_oracle.check_result(c, pr.AWGN(snr_db), p, claimed=claimed, tolerance=0.01))
    return before, after


if __name__ == "__main__":
    main()
