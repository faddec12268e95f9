"""From a learned p to the counts of a distribution matcher of constant composition.

Its rate loss is what the blocks of length n carry less than the entropy.
"""

import math

import pcs_ref as pr


def composition_and_rate_loss(amplitudes, n):
    counts = pr.quantize(amplitudes, n, minimum=0)  # a rare amplitude may get none
    sequences = math.factorial(n) // math.prod(math.factorial(count) for count in counts)
    return counts, pr.entropy(counts / n) - (sequences.bit_length() - 1) / n


if __name__ == "__main__":
    p = pr.learn(pr.pam(8), pr.AWGN(12), epochs=20, rng=1).p
    amplitudes = p[4:] + p[3::-1]  # of 1, 3, 5 and 7; the signs stay uniform
    counts, rate_loss = composition_and_rate_loss(amplitudes, 64)
    print(counts, f"{rate_loss:.2f} bit an amplitude")
