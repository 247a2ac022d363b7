"""The papers' algorithms as printed, in plain NumPy. They share no code with the product."""

import numpy as np
from scipy import fft, ndimage


def shrink(values, threshold):
    return np.sign(values) * np.maximum(np.abs(values) - threshold, 0)


def step(values, axis):
    return np.diff(values, axis=axis, append=np.take(values, [-1], axis))


def step_adjoint(values, axis):
    return -np.diff(np.delete(values, -1, axis), axis=axis, prepend=0, append=0)


def solver(shape, own, along, across):
    down, sideways = (2 - 2 * np.cos(np.pi * np.arange(side) / side) for side in shape)
    eigenvalues = own + along * sideways + across * down[:, None]
    return lambda right: fft.idctn(fft.dctn(right) / eigenvalues)


def l1_weights(f, smoothed_rows, window=33, threshold=0.1, delta=0.2):
    def mean(values, size):
        return ndimage.uniform_filter(values, size, mode="constant") / ndimage.uniform_filter(
            np.ones_like(f), size, mode="constant"
        )

    def spread(values, side):
        return np.sqrt(np.maximum(mean(values**2, side) - mean(values, side) ** 2, 0))

    smooth = mean(f, (smoothed_rows, 1))
    strength = spread(smooth, 3) * spread(f - smooth, window)
    return np.where(strength / strength.max() < threshold, 1, delta)


def l1(image, lambda1=0.001, lambda2=0.01, beta=0.1, epsilon=1e-4, most=500):
    """Table 1 of the paper, on the image scaled to [0, 1]. Returns the stripes and the iterations."""
    low, span = image.min(), np.ptp(image)
    f = (image.astype(float) - low) / span
    weights, solve = l1_weights(f, 4), solver(f.shape, beta, beta, beta)
    s, p1, p2, p3 = (np.zeros_like(f) for _ in range(4))
    for iteration in range(1, most + 1):  # noqa: B007
        z = shrink(step(s, 1) + p1 / beta, 1 / beta)
        v = shrink(s + p2 / beta, lambda1 / beta)
        h = shrink(step(f - s, 0) + p3 / beta, lambda2 * weights / beta)
        before = s
        s = solve(step_adjoint(beta * z - p1, 1) + beta * v - p2 + step_adjoint(beta * (step(f, 0) - h) + p3, 0))
        p1, p2, p3 = p1 + beta * (step(s, 1) - z), p2 + beta * (s - v), p3 + beta * (step(f - s, 0) - h)
        if np.linalg.norm(s - before) <= epsilon * np.linalg.norm(f - s):
            break
    return s * span, iteration


def hmatv(image, lambda1, lambda2, alpha, beta, detectors=4, epsilon=1e-4, most=500):
    """Equations 3 to 17, with the pooled histogram. Returns the stripes and the iterations."""
    f, pooled = image.astype(float), np.sort(image, axis=None)
    for detector in range(detectors):
        own = image[detector::detectors]
        _, index, counts = np.unique(own, return_inverse=True, return_counts=True)
        shares = (np.cumsum(counts) - counts / 2) / own.size
        f[detector::detectors] = pooled[(shares * pooled.size).astype(int)][index].reshape(own.shape)
    solve, u = solver(f.shape, 1, alpha, beta), f
    dx, dy, bx, by = (np.zeros_like(f) for _ in range(4))
    for iteration in range(1, most + 1):  # noqa: B007
        before = u
        u = solve(f + alpha * step_adjoint(dx + step(f, 1) - bx, 1) + beta * step_adjoint(dy - by, 0))
        dx, dy = shrink(step(u - f, 1) + bx, lambda1 / alpha), shrink(step(u, 0) + by, lambda2 / beta)
        bx, by = bx + step(u - f, 1) - dx, by + step(u, 0) - dy
        if np.linalg.norm(u - before) <= epsilon * np.linalg.norm(u - u.min()):
            break
    return image - u, iteration


def multiscale(image, weight, levels, sweeps):
    """Equation 9, pixel by pixel in red-black order, with reflecting edges. Returns the last residual."""
    v, (rows, columns) = image.astype(float), image.shape
    for level in range(levels):
        u, scale = v.copy(), weight / 2**level
        for colour in (0, 1) * sweeps:
            for r, c in np.ndindex(v.shape):
                if (r + c) % 2 == colour:
                    beside = [u[r, n] + v[r, c] - v[r, n] for n in (c - 1, c + 1) if 0 <= n < columns]
                    stacked = [u[n, c] for n in (r - 1, r + 1) if 0 <= n < rows]
                    u[r, c] = (sum(beside) + scale * sum(stacked)) / (len(beside) + scale * len(stacked))
        v = v - u
    return v
