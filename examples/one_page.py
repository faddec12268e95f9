"""The paper on one page: Chimmalgi, Schmalen and Aref, arXiv:2506.16098, in NumPy alone.

It assumes AWGN under the average power constraint, every p_m > 0, and an SNR at which exp does not
underflow. There are M points with D real coordinates and K bits, and N samples. Rates are in bit.
Numbers in brackets are the paper's equations.
"""

import numpy as np


def rate(points, labels, p, indices, noise, snr_db, metric="mi", method="weighted"):
    """One batch's MI (2) or BMI (5), and its gradient in p (4). "aref" is gradient addition."""
    (M, D), N = points.shape, len(indices)
    variance = 10 ** (-snr_db / 10) / D
    x = points / np.sqrt(p @ (points**2).sum(1))  # normalise (M, D)
    y = x[indices] + np.sqrt(variance) * noise  # send (N, D)
    e = y[:, None] - x  # (N, M, D)
    Q = p * np.exp(-(e**2).sum(2) / (2 * variance))
    Q /= Q.sum(1, keepdims=True)  # the posteriors (N, M)

    # Score. The MI makes one decision, on the symbol. The BMI makes one on each bit.
    features = np.arange(M)[:, None] if metric == "mi" else labels  # (M, K)
    agrees = features[indices, None] == features  # with what was sent (N, M, K)
    right = (Q[:, :, None] * agrees).sum(1)  # the posterior of each sent feature (N, K)
    g = np.log(right).sum(1)  # (N,)
    A = Q * (agrees / right[:, None] - 1).sum(2)  # dg_n / d ln(p_m W(y_n | x_m)) (N, M)

    # Weigh: by w_m / N, with w = p / q and q = counts / N; or all alike.
    counts = np.bincount(indices, minlength=M)
    omega = p[indices] / counts[indices] if method == "weighted" else np.full(N, 1 / N)
    value = -p @ np.log(p) + omega @ g  # (2), (5)

    # The four places where p enters, each (M,). Autodiff of the unweighted value misses the second.
    entropy = -np.log(p) - 1  # (4), first line
    sampling = np.bincount(indices, g, M) / np.maximum(counts, 1)  # (4), second line
    prior = omega @ A / p  # (4), third line: p is the demapper's prior ...
    growth = (e * (x - x[indices, None])).sum(2) / variance  # d ln W / d ln scale (N, M)
    normalization = -(omega @ (A * growth).sum(1)) * (x**2).sum(1) / 2  # ... and sets the scale
    return value / np.log(2), (entropy + sampling + prior + normalization) / np.log(2)


def quantize(p, N):
    """Counts of at least 1 that sum to N, as near to N p as they can be; (M,)."""
    counts = np.maximum((N * p).astype(int), 1)
    while counts.sum() < N:
        counts[(N * p - counts).argmax()] += 1
    while counts.sum() > N:
        counts[counts.argmax()] -= 1
    return counts


def cocob(start, alpha=100):
    """Ascent with no learning rate (Orabona and Tommasi, 2017); step(w, gradient) is the next w."""
    L, G, R, theta = 1e-8, 0, 0, 0

    def step(w, gradient):
        nonlocal L, G, R, theta
        L, G = np.maximum(L, abs(gradient)), G + abs(gradient)
        R, theta = np.maximum(R + (w - start) * gradient, 0), theta + gradient
        return start + theta * (L + R) / (L * np.maximum(G + L, alpha * L))

    return step


def learn(points, labels, snr_db, metric="mi", epochs=60, batches=20, N=4096, seed=1):
    """Algorithm 1, from uniform p."""
    rng, p = np.random.default_rng(seed), np.full(len(points), 1 / len(points))
    for _ in range(epochs):
        counts = quantize(p, N)
        indices, q = np.repeat(np.arange(len(p)), counts), counts / N
        w = p / q
        step = cocob(w)
        for _ in range(batches):
            noise = rng.standard_normal((N, points.shape[1]))
            _, gradient = rate(points, labels, p, indices, noise, snr_db, metric)
            uphill = q * (gradient - p @ gradient) / (w @ q)  # (3), through the renormalisation
            w = np.maximum(step(w, uphill), w / 2)  # w stays positive
            p = w * q / (w @ q)
    return p


def gauss_hermite(x, snr_db, nodes):
    """W(y | x_j) / W(y | x_m) at n outputs y around each x_m, (M, n, M); and their weights (n,)."""
    D, (z, weights) = x.shape[1], np.polynomial.hermite_e.hermegauss(nodes)
    picks = np.indices([nodes] * D).reshape(D, -1).T
    z, weights = z[picks][:, None], (weights / weights.sum())[picks].prod(1)  # (n, 1, D), (n,)
    d = (x[:, None] - x)[:, None] / np.sqrt(10 ** (-snr_db / 10) / D)  # (M, 1, M, D)
    return np.exp((z**2 - (z + d) ** 2).sum(3) / 2), weights


def exact_rate(points, labels, p, snr_db, metric="mi", nodes=40):
    """The MI (1), or the BMI: H(p) plus the expected score."""
    ratio, weights = gauss_hermite(points / np.sqrt(p @ (points**2).sum(1)), snr_db, nodes)
    features = np.arange(len(p))[:, None] if metric == "mi" else labels
    right = (ratio * p) @ (features[:, None] == features) / (ratio @ p)[:, :, None]  # (M, n, K)
    return p @ (np.log2(right).sum(2) @ weights - np.log2(p))


def blahut_arimoto(x, snr_db, nodes=40, steps=300):
    """The largest MI for the sent points x, over all p of unit power; and that p."""
    (ratio, weights), cost = gauss_hermite(x, snr_db, nodes), (x**2).sum(1) - 1
    p = np.full(len(x), 1 / len(x))
    for _ in range(steps):
        p = p * np.exp(-np.log(ratio @ p) @ weights)  # times exp KL(W(. | x_m) || the mixture)
        while abs(p @ cost) > 1e-12 * p.sum():  # times exp(-lambda cost), with lambda by Newton
            p = p * np.exp(-cost * (p @ cost) / (p @ cost**2))
        p /= p.sum()
    return p @ (-np.log2(ratio @ p) @ weights), p


def capacity(points, snr_db, nodes=40):
    """The scale is free too. Search it, up to twice that of uniform p, as if it had one peak."""
    low, high = np.array([1, 2]) / np.sqrt((points**2).sum(1).mean())
    for _ in range(20):
        a, b = (2 * low + high) / 3, (low + 2 * high) / 3
        at_a, at_b = (blahut_arimoto(s * points, snr_db, nodes)[0] for s in (a, b))
        low, high = (a, high) if at_a < at_b else (low, b)
    return blahut_arimoto(low * points, snr_db, nodes)


if __name__ == "__main__":
    points, snr_db = np.arange(-7.0, 8, 2)[:, None], 12  # 8-PAM; the MI needs no labels
    p, (bound, best) = learn(points, None, snr_db), capacity(points, snr_db)
    print(f"uniform         MI {exact_rate(points, None, np.full(8, 1 / 8), snr_db):.5f}")
    print(f"learned         MI {exact_rate(points, None, p, snr_db):.5f}   p {p.round(3)}")
    print(f"Blahut-Arimoto  MI {bound:.5f}   p {best.round(3)}")
