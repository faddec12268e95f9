"""COCOB-Backprop (Orabona and Tommasi, 2017): gradient ascent without a learning rate."""

import numpy as np

from pcs_core.arrays import FloatArray

ALPHA = 100


class Cocob:
    """Each coordinate bets a share of its winnings on the sign of its summed gradient."""

    def __init__(self, start: FloatArray) -> None:
        self.start = start
        self.largest = np.full_like(start, 1e-8)  # L
        self.absolute_sum = np.zeros_like(start)  # G
        self.reward = np.zeros_like(start)  # R
        self.theta = np.zeros_like(start)

    def step(self, w: FloatArray, gradient: FloatArray) -> FloatArray:
        """The next w, given the uphill gradient at w."""
        size = np.abs(gradient)
        self.largest = np.maximum(self.largest, size)
        self.absolute_sum += size
        self.reward = np.maximum(self.reward + (w - self.start) * gradient, 0)
        self.theta += gradient
        share = self.theta / np.maximum(self.absolute_sum + self.largest, ALPHA * self.largest)
        return self.start + share * (1 + self.reward / self.largest)
