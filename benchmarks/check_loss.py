"""The time of check_loss over that of the user's own step, on the paper's batch. Needs PyTorch."""

import torch
from torch import nn

import pcs_oracle
import pcs_ref as pr
from benchmarks.timing import fastest

C, SAMPLES, SNR_DB = pr.qam(256), 2**15, 18
POINTS = torch.view_as_real(torch.tensor(C.points)).float()
BITS = torch.tensor(C.labels).float()


def forward(logits, demapper):
    p = logits.softmax(0)
    counts = torch.tensor(pr.quantize(p, SAMPLES))
    indices = torch.repeat_interleave(counts)
    x = (POINTS / (p @ POINTS.square().sum(1)).sqrt())[indices]
    y = x + (10 ** (-SNR_DB / 10) / 2) ** 0.5 * torch.randn_like(x)
    out = demapper(y)
    if out.shape[1] == len(C):
        cost = nn.functional.cross_entropy(out, indices, reduction="none")
    else:
        cost = nn.functional.binary_cross_entropy_with_logits(out, BITS[indices], reduction="none")
        cost = cost.sum(1)
    loss = (p / counts)[indices] @ cost + p @ p.log()
    return loss, {"indices": indices, "demapped": out, "x": x, "p": p, "labels": C}, y


def ratios(outputs, hidden):
    torch.manual_seed(0)
    logits = torch.tensor(pr.maxwell_boltzmann(C, entropy=7.2)).float().log().requires_grad_()
    middle = [layer for _ in hidden[1:] for layer in (nn.Linear(*hidden[:2]), nn.ReLU())]
    demapper = nn.Sequential(
        nn.Linear(2, hidden[0]), nn.ReLU(), *middle, nn.Linear(hidden[-1], outputs)
    )
    loss, given, y = forward(logits, demapper)

    def check(**more):
        report = pcs_oracle.check_loss(loss, [logits, demapper], **given, **more)
        assert report.passed and not report.unjudged, report

    times = fastest(
        {
            "own": lambda: forward(logits, demapper)[0].backward(),
            "plain": check,
            "with y": lambda: check(y=y, channel=pr.AWGN(SNR_DB)),
        }
    )
    return times["own"], times["plain"] / times["own"], times["with y"] / times["own"]


if __name__ == "__main__":
    print("outputs  hidden layers  own step, ms  check / step  with y and channel")
    for outputs in (256, 8):
        for hidden in ((64,), (128, 128)):
            own, plain, with_y = ratios(outputs, hidden)
            print(f"{outputs:7}  {hidden!s:13}  {1e3 * own:12.0f}  {plain:12.1f}  {with_y:18.1f}")
