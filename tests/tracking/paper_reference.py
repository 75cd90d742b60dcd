"""The paper's method in plain NumPy, with its symbols, as a check on the compiled kernel."""

import numpy as np

H = np.array([[0.0, 1.0]])
E = np.array([[1.0], [0.0]])


def matrices(model):
    F = np.array([[1, 0], [1 - model.keep, model.keep]])
    return F, np.diag([0, model.q_hz2]), np.array([[model.r_hz2]])


def prior(model, first_reading):
    variance = 1e6 * (model.r_hz2 + model.q_hz2 / (1 - model.keep) ** 2)
    return np.full((2, 1), first_reading), variance * np.eye(2)


def track(model, readings, M, threshold):
    """Estimates, variances, statistics, and each event as (onset, sample of the reset, size, variance)."""
    F, Q, R = matrices(model)
    y, C = prior(model, readings[0])
    window, rows, events, reset_at = {}, [], [], None
    for k, y_ro in enumerate(readings):
        y, C = F @ y, F @ C @ F.T + Q
        innovation = y_ro - H @ y
        V = H @ C @ H.T + R
        K = C @ H.T / V
        y, C = y + K @ innovation, (np.eye(2) - K @ H) @ C

        # A jump at m shows first in sample m + 1.
        window[k - 1] = np.zeros((2, 2)), np.zeros((2, 2)), np.zeros((2, 1))
        window.pop(k - 1 - M, None)
        for m, (L, CI, d) in window.items():
            G = H @ (np.linalg.matrix_power(F, k - m) - F @ L)
            window[m] = K @ G + F @ L, G.T @ G / V + CI, G.T @ innovation / V + d
        ratios = {m: (d[0, 0] ** 2 / CI[0, 0]) for m, (_, CI, d) in window.items()}
        k0 = max(ratios, key=ratios.get)
        rows.append((y[0, 0], C[0, 0], ratios[k0]))

        if reset_at is None and ratios[k0] > threshold:
            reset_at = k + min(M // 8, (M - k + k0) // 2)
        if k == reset_at:
            L, CI, d = window[k0]
            a, b = CI[0, 0], d[0, 0]
            mu = (np.linalg.matrix_power(F, k - k0) - L) @ E
            y, C = y + mu * b / a, C + mu @ mu.T / a
            events.append((k0, k, b / a, 1 / a))
            window, reset_at = {}, None
    return *np.array(rows).T, events
