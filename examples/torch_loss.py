"""Both cures in PyTorch, for AWGN under the average power constraint. Run it to check them."""

import math

import torch


def scores(p, points, labels, indices, noise, snr_db, metric):
    """ln of the posterior of each sent symbol (mi), or summed over its bits (bmi)."""
    variance = 10 ** (-snr_db / 10) / points.shape[1]
    x = points / torch.sqrt(p @ points.square().sum(1))
    y = x[indices] + math.sqrt(variance) * noise
    log_q = torch.log_softmax(p.log() - (y[:, None] - x).square().sum(2) / (2 * variance), 1)
    if metric == "mi":
        return log_q.gather(1, indices[:, None])[:, 0]
    agrees = labels[indices, None] == labels  # (N, M, K)
    return torch.where(agrees, log_q[..., None], -math.inf).logsumexp(1).sum(1)


def weighted_rate(p, g, indices):
    """The importance-weighted rate. Autodiff of it is right as it stands."""
    q = torch.bincount(indices, minlength=len(p)).to(p.dtype) / len(indices)
    return (-p @ p.log() + (p[indices] / q[indices] * g).mean()) / math.log(2)


def aref_rate(p, g, indices):
    """Gradient addition: the last term is 0, but its gradient is each symbol's mean score."""
    counts = torch.bincount(indices, minlength=len(p)).clamp(min=1)
    mean_score = torch.zeros_like(p).index_add(0, indices, g.detach()) / counts
    return (-p @ p.log() + g.mean() + (p - p.detach()) @ mean_score) / math.log(2)


def answer(case, rate=weighted_rate, parameter="logits", dtype=torch.float64, renormalize=True):
    """What the oracle asks for: the rate, and its gradient in case.parameters."""
    theta = torch.tensor(case.parameters, dtype=dtype, requires_grad=True)
    points, noise = (torch.tensor(array, dtype=dtype) for array in (case.points, case.noise))
    labels, indices = torch.tensor(case.labels), torch.tensor(case.indices)
    q = torch.bincount(indices, minlength=len(theta)).to(dtype) / len(indices)
    p = {"probabilities": theta, "weights": theta * q, "logits": theta.exp()}[parameter]
    if renormalize:  # logits need it; weights without it give the paper's (3)
        p = p / p.sum()
    value = rate(p, scores(p, points, labels, indices, noise, case.snr_db, case.metric), indices)
    return value, torch.autograd.grad(value, theta)[0]


if __name__ == "__main__":
    import pcs_oracle

    def plain_rate(p, g, indices):
        return (-p @ p.log() + g.mean()) / math.log(2)

    print(pcs_oracle.check(answer, parameter="logits"), end="\n\nWith neither cure:\n")
    print(pcs_oracle.check(lambda case: answer(case, plain_rate), parameter="logits"))
