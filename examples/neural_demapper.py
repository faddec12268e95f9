"""A demapper of your own: a small PyTorch network, trained on IM/DD."""

import numpy as np
import torch

import pcs_ref as pr


class NeuralDemapper:
    """Trained on uniform symbols, its logits model ln W(y | x_m); the library adds the prior."""

    def __init__(self, constellation, channel, steps=300):
        torch.manual_seed(0)
        layers = torch.nn.Linear(1, 32), torch.nn.Tanh(), torch.nn.Linear(32, len(constellation))
        self.network = torch.nn.Sequential(*layers).double()
        optimizer = torch.optim.Adam(self.network.parameters(), lr=0.03)
        for step in range(steps):
            batch = pr.draw_batch(constellation, channel, None, 1024, rng=step)
            y = torch.tensor(channel.transmit(constellation.points[batch.indices], batch.noise))
            optimizer.zero_grad()
            torch.nn.functional.cross_entropy(
                self.logits(y), torch.tensor(batch.indices)
            ).backward()
            optimizer.step()

    def logits(self, y):
        return self.network(y / 2 - 2)

    def log_likelihood(self, y, x):
        return self.logits(torch.tensor(y)).detach().numpy()

    def log_likelihood_gradients(self, y, x):
        """Only the points' gradient needs this. The network sees y alone, so dl/dx is 0."""
        y = torch.tensor(y)
        dl_dy = torch.autograd.functional.jvp(self.logits, y, torch.ones_like(y))[1].numpy()
        return np.zeros_like(dl_dy)[..., None], dl_dy[..., None]


def main():
    constellation, channel = pr.intensity_pam(8), pr.IMDD(0.15, 0.5)
    demapper = NeuralDemapper(constellation, channel)
    options = {"metric": "bmi", "demapper": demapper}
    uniform = pr.exact_rate(constellation, channel, **options).value
    learned = pr.learn(constellation, channel, epochs=25, batch_size=1024, rng=1, **options)
    matched = pr.exact_rate(constellation, channel, learned.p, metric="bmi").value
    print(f"BMI: uniform {uniform:.4f}, learned {learned.rate:.4f}, if matched {matched:.4f} bit")
    return uniform, learned.rate, matched


if __name__ == "__main__":
    main()
