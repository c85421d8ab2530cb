"""Navjeevan (2023) with n × n matrices and scikit-learn's lasso, and our cluster versions."""

import numpy as np
from scipy.optimize import brentq
from sklearn.linear_model import lars_path


def annihilator(W):
    return np.eye(len(W)) - W @ np.linalg.pinv(W)


def standardised(Z):
    lengths = np.linalg.norm(Z, axis=0)
    return Z[:, lengths > 1e-9] / lengths[lengths > 1e-9]


def ridge_hat(Z):
    """Equation 2.3, before the diagonal goes."""
    n, k = Z.shape
    if np.linalg.matrix_rank(Z, 1e-8) <= n / 5:
        return Z @ np.linalg.pinv(Z, 1e-9)

    def hat(penalty):
        return Z @ np.linalg.solve(Z.T @ Z + penalty * np.eye(k), Z.T)

    return hat(brentq(lambda penalty: np.trace(hat(penalty)) - n / 5, 1e-6, 1e6, xtol=1e-13))


def cross_validated_lasso(target, X, free, folds):
    """The fitted values and the selected columns."""

    def net(rows, columns):
        return columns - free @ np.linalg.pinv(free[rows], 1e-7) @ columns[rows]

    def fits(rows):
        A, b = net(rows, X), net(rows, target)
        knots, _, path = lars_path(
            A[rows], b[rows] * 1e3, method="lasso", alpha_min=1e3 * penalties[-1] / 2
        )
        slopes = np.array([np.interp(-penalties, -knots / 1e3, each / 1e3) for each in path])
        return (target - b)[:, None] + A @ slopes, slopes

    everything = np.ones(len(X), dtype=bool)
    X = X / net(everything, X).std(axis=0, mean=np.zeros((1, X.shape[1])))
    penalties = np.abs(net(everything, X).T @ target).max() / len(X) * 0.9 ** np.arange(66)
    errors = sum(
        ((target[:, None] - fits(folds != f)[0])[folds == f] ** 2).sum(axis=0) for f in set(folds)
    )
    fitted, slopes = fits(everything)
    sizes, best = (np.abs(slopes) > 1e-12).sum(axis=0), 0
    for k in range(66):
        if sizes[k] > sizes[best] + 20:
            break
        best = k if errors[k] < errors[best] * (1 - 1e-12) else best
    return fitted[:, best], np.flatnonzero(np.abs(slopes[:, best]) > 1e-12)


class Dense:
    def __init__(self, draw, hat=None, standardize=True, many_controls=False):
        mean_weight = 1 if draw.weights is None else draw.weights.mean()
        y, x, self.raw, W = (each / mean_weight**0.5 for each in draw.weighted())
        n, self.M = len(y), annihilator(W)
        self.y, self.x = self.M @ y, self.M @ x.reshape(n, -1)
        self.Z = standardised(self.M @ self.raw)
        units = np.arange(n) if draw.cluster is None else draw.cluster
        self.members = (units[:, None] == np.array(list(dict.fromkeys(units)))).astype(float)
        same = self.members @ self.members.T
        hat = ridge_hat(self.Z if standardize else self.M @ self.raw) if hat is None else hat
        self.H, others = hat * (1 - same), same - np.eye(n)
        self.neighbours = [others / np.maximum(others.sum(axis=1), 1)[:, None], hat * others]
        self.enlarge = np.eye(n)
        if many_controls:
            values, vectors = np.linalg.eigh(self.M * same)
            self.enlarge = vectors / np.sqrt(np.where(values > 1e-9, values, np.inf)) @ vectors.T

    def r(self, beta0, folds, rho="lasso", constant=True, basis=None):
        e = self.y - self.x @ beta0
        free = np.column_stack([e * constant, *(each @ e for each in self.neighbours)])
        X, columns = e[:, None] * (self.raw if basis is None else basis), []
        for x in self.x.T:
            fitted, selected = None, []
            if rho != "constant":
                fitted, selected = cross_validated_lasso(x, X, free, folds)
            if rho != "lasso":
                fitted = x - annihilator(np.hstack([free, X[:, selected]])) @ x
            columns.append(x - fitted)
        return self.M @ np.column_stack(columns)

    def jackknife_k(self, beta0, r):
        """Equation 2.5, with the controls of appendix E."""
        e, first_stage = self.y - self.x @ beta0, self.M @ self.H @ r
        scores = self.members.T @ (first_stage * (self.enlarge @ e)[:, None])
        return e @ first_stage @ np.linalg.inv(scores.T @ scores) @ first_stage.T @ e

    def sup_score(self, beta0, normals):
        """Equation 4.2, and its bootstrap draws."""
        e = self.y - self.x @ beta0
        draws = self.Z.T @ (self.members @ normals * (self.enlarge @ e)[:, None])
        return np.abs(self.Z.T @ e).max(), np.abs(draws).max(axis=0)

    def conditioning(self, r, normals):
        """Equation 5.2, and its bootstrap draws."""
        H = self.H / np.linalg.norm(self.H, axis=1)[:, None]

        def statistic(r):
            return np.abs(H @ r).max(axis=0).min()

        return statistic(r), np.array(
            [statistic(r * e[:, None]) for e in (self.members @ normals).T]
        )
