"""A channel of your own, whose noise grows with the signal: y = x + sigma(x) z."""

from dataclasses import dataclass

import numpy as np

import pcs_ref as pr


@dataclass(frozen=True)
class GrowingNoise:
    """Real points, with sigma(x)^2 = floor + growth x^2. Every array has a last axis of 1."""

    floor: float
    growth: float
    constraint: str = "average"

    def sigma(self, x):
        return np.sqrt(self.floor + self.growth * x**2)

    def transmit(self, x, noise):
        return x + self.sigma(x) * noise

    def transmit_jacobian(self, x, noise):
        return (1 + self.growth * x / self.sigma(x) * noise)[:, :, None]

    def log_likelihood(self, y, x):
        z = (y - x.T) / self.sigma(x.T)
        return -(z**2) / 2 - np.log(np.sqrt(2 * np.pi) * self.sigma(x.T))

    def log_likelihood_gradients(self, y, x):
        sigma = self.sigma(x.T)
        z = (y - x.T) / sigma
        dl_dx = z / sigma + (z**2 - 1) * self.growth * x.T / sigma**2
        return dl_dx[..., None], (-z / sigma)[..., None]

    def output_window(self, x):
        return x - 8.5 * self.sigma(x), x + 8.5 * self.sigma(x), self.sigma(x).min()


def main():
    constellation, channel = pr.pam(8), GrowingNoise(floor=0.02, growth=0.03)
    uniform = pr.exact_rate(constellation, channel).value
    learned = pr.learn(constellation, channel, epochs=40, batch_size=2048, rng=1).rate
    capacity = pr.capacity(constellation, channel).lower
    print(f"uniform {uniform:.5f}, learned {learned:.5f}, capacity {capacity:.5f} bit")
    return uniform, learned, capacity


if __name__ == "__main__":
    main()
