"""Double selection in plain NumPy, on explicit residuals. Column 0 of X is the treatment."""

import numpy as np
from scipy import stats


def fit(z, y, prior, poisson):
    """Coefficients, each row's score and its curvature."""
    coef = np.zeros(z.shape[1])
    for _ in range(50):
        mean = np.exp(z @ coef) if poisson else z @ coef
        score, curvature = prior * (y - mean), prior * (mean if poisson else 1)
        coef = coef + np.linalg.solve(z.T * curvature @ z, z.T @ score)
    return coef, score, curvature


def lasso(gram, score, penalties):
    coef = np.zeros(len(score))
    for _ in range(300):
        for j in range(len(score)):
            pull = score[j] - gram[j] @ coef + gram[j, j] * coef[j]
            coef[j] = np.sign(pull) * max(abs(pull) - penalties[j], 0) / gram[j, j]
    return coef != 0


def beyond(z, model, w):
    """The columns' residuals from the model's, and their coefficients."""
    coef = np.linalg.solve(z[:, model].T * w @ z[:, model], z[:, model].T * w @ z)
    return z - z[:, model] @ coef, coef


def spread(z, model, u, w, clusters):
    """Each score's standard deviation for a unit of its column, and the degrees of freedom."""
    left, centred = beyond(z, model, w)[0], beyond(z, [0], w)[0]
    size, n = np.maximum(w @ left**2, 1e-300), len(u)
    ratio = (u**2 @ centred**2 / (u @ u) + 1e-300) / (w @ centred**2 / w.sum() + 1e-300)
    variance = u @ u / w.sum() * np.clip(ratio, 0.5, 4)
    out = np.setdiff1d(np.arange(z.shape[1]), model)
    if clusters is None:
        variance[out] -= ((u @ left) ** 2 / size / n)[out]
        return np.sqrt(variance * n / (n - len(model))), n - len(model)
    totals = np.array([u[clusters == g] @ left[clusters == g] for g in np.unique(clusters)])
    joint = len(totals) * totals.var(axis=0, ddof=1) / size * np.clip(ratio, 0.5, 4) / ratio
    joint[model] = np.median(joint[out])
    return np.sqrt(joint), len(totals) - 1


def entrants(left, w, score, penalties, barred):
    pulled = np.setdiff1d(np.flatnonzero(np.abs(score) > penalties), barred)
    return list(pulled[lasso(left[:, pulled].T * w @ left[:, pulled], score[pulled], penalties[pulled])])


def double_selection(x, y, weights=None, clusters=None, poisson=False):
    """The controls' numbers, the treatment's coefficient, and its HC0 or CR0 standard error."""
    z, prior = np.column_stack([np.ones(len(x)), x]), np.ones(len(x)) if weights is None else weights
    of_y, of_d, count = [0], [0], x.shape[1]
    while True:
        _, u, w = fit(z[:, of_y], y, prior, poisson)
        (sd, df), left = spread(z, of_y, u, w, clusters), beyond(z, of_y, w)[0]
        threshold = stats.t.isf(np.clip(df / 2000, 0.05, 0.5) / (2 * count), df)
        if not (new := entrants(left, w, u @ left, threshold * sd * np.sqrt(w @ left**2), of_y)):
            break
        of_y += new
    while True:
        left, coef = beyond(z, of_d, w)
        u = w * left[:, 1]
        sd, df = spread(z, of_d, u, w, clusters)
        sd = sd * stats.t.isf(0.5 / (2 * count), df)
        if not (new := entrants(left, w, u @ left, sd * np.sqrt(w @ left**2), [*of_d, 1])):
            break
        of_d += new
    penalties = sd * np.sqrt(w @ beyond(z, [0], w)[0] ** 2)
    shrunk = u @ left + (penalties[of_d[1:]] * np.sign(coef[1:, 1])) @ coef[1:]
    model = sorted({*of_y, *of_d, *entrants(left, w, shrunk, penalties, [*of_d, 1]), 1})
    coef, u, w = fit(z[:, model], y, prior, poisson)
    influences = u * (z[:, model] @ np.linalg.inv(z[:, model].T * w @ z[:, model])[1])
    if clusters is not None:
        influences = np.bincount(clusters, influences)
    return [j - 1 for j in model[2:]], coef[1], np.linalg.norm(influences)
