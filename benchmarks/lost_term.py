"""What a lost sampling term costs, what its cure needs, and what a part along p costs."""

import numpy as np
import torch

import pcs_ref as pr


def without_sampling_term(c, channel):
    """Where the mean gradient vanishes if it has only the entropy and normalisation terms."""
    p = np.full(len(c), 1 / len(c))
    for _ in range(300):
        scale = (p @ abs(c.points) ** 2) ** -0.5
        fixed = pr.Constellation(scale * c.points), pr.AWGN(channel.snr_db, "none")
        term = pr.exact_rate(c, channel, p).gradient - pr.exact_rate(*fixed, p).gradient
        target = 2 ** (term * (channel.constraint == "average"))
        p = 0.9 * p + 0.1 * target / target.sum()
    return p


def linear_demapper(cure, step, seed, steps=3000, size=2048):
    """The final p of 8-PAM at 18 dB, with Adam at `step` for p and at 0.1 for the demapper."""
    torch.manual_seed(seed)
    points, logits = torch.arange(-7.0, 8, 2), torch.zeros(8, requires_grad=True)
    demapper = torch.nn.Linear(1, 8)
    groups = [{"params": demapper.parameters(), "lr": 0.1}, {"params": [logits], "lr": step}]
    optimizer = torch.optim.Adam(groups, maximize=True)
    for _ in range(steps):
        p = logits.softmax(0)
        counts = torch.tensor(pr.quantize(p, size))
        sent = torch.repeat_interleave(counts)
        y = points[sent] / (p @ points**2).sqrt() + 10**-0.9 * torch.randn(size)
        scores = -torch.nn.functional.cross_entropy(demapper(y[:, None]), sent, reduction="none")
        omega = ((p if cure else p.detach()) / counts)[sent]
        optimizer.zero_grad()
        (-p @ logits.log_softmax(0) + omega @ scores).backward()
        optimizer.step()
    return logits.double().softmax(0).detach().numpy()


def stepping_weights(optimizer, step, *, removed, size=4096):
    """Algorithm 1 for 16-QAM at 8 dB on the paper's (3), with or without its part along p."""
    c, channel, p = pr.qam(16), pr.AWGN(8), np.full(16, 1 / 16)
    rng = np.random.default_rng(1)
    for _ in range(100):
        q = pr.quantize(p, size) / size
        w, epoch_start = torch.tensor(p / q, requires_grad=True), p
        stepper = optimizer([w], lr=step, maximize=True)
        for _ in range(20):
            batch = pr.draw_batch(c, channel, epoch_start, size, rng=rng)
            r = pr.weighted_rate(c, channel, p, batch)
            w.grad = torch.tensor(r.weight_gradient - removed * q * (p @ r.gradient))
            stepper.step()
            w.data.clamp_(min=1e-6)
            p = w.detach().numpy() * q / (w.detach().numpy() @ q)
    return pr.exact_rate(c, channel, p).value


def main():
    torch.set_num_threads(1)
    print(f"16-QAM at 8 dB: capacity {pr.capacity(pr.qam(16), pr.AWGN(8)).lower:.3f}")
    for optimizer, step in [
        (torch.optim.SGD, 0.05),
        (torch.optim.Adam, 0.005),
        (torch.optim.Adam, 0.05),
    ]:
        rates = [stepping_weights(optimizer, step, removed=it) for it in (True, False)]
        print(f"{optimizer.__name__} at {step}: the part along p costs {rates[0] - rates[1]:.3f}")
    print("MI in bit below capacity: without the sampling term; uniform")
    for c, constraint in [(pr.pam(8), "average"), (pr.qam(64), "average"), (pr.pam(8), "peak")]:
        for snr_db in (0, 6, 12, 18):
            channel = pr.AWGN(snr_db, constraint)
            best = pr.capacity(c, channel).lower
            rates = [
                pr.exact_rate(c, channel, p).value
                for p in (without_sampling_term(c, channel), None)
            ]
            print(f"{c}, {constraint}, {snr_db} dB: {best - rates[0]:.1e}; {best - rates[1]:.1e}")
    print(f"8-PAM at 18 dB: capacity {pr.capacity(pr.pam(8), pr.AWGN(18)).lower:.3f}")
    for cure, step in [(False, 0.1), (True, 0.1), (True, 0.003)]:
        ends = [linear_demapper(cure, step, seed) for seed in range(3)]
        rates = [f"{pr.exact_rate(pr.pam(8), pr.AWGN(18), p).value:.3f}" for p in ends]
        dead = [int((p < 1e-3).sum()) for p in ends]
        print(f"sampling term {cure}, rate {step} for p: MI {rates}, dead symbols {dead}")


if __name__ == "__main__":
    main()
