"""The classical tests and MCLR, with every matrix written out. Y is [y, x]."""

import numpy as np
from scipy import linalg


def projection(matrix):
    basis = linalg.orth(matrix, rcond=1e-9)
    return basis @ basis.T


class Dense:
    def __init__(self, y, x, Z, W):
        self.n = len(y)
        self.M_W = np.eye(self.n) - projection(W)
        self.M = np.eye(self.n) - projection(np.hstack([Z, W]))
        self.P, self.Y = self.M_W - self.M, self.M_W @ np.column_stack([y, x])
        self.k, self.m = round(np.trace(self.P)), round(np.trace(self.M))
        self.Z = linalg.orth(self.P, rcond=1e-6)
        self.X = self.Y[:, 1:]

    def errors(self, beta0):
        return self.Y @ np.r_[1, -np.atleast_1d(beta0)]

    def ar(self, beta0):
        e = self.errors(beta0)
        return (e @ self.P @ e / self.k) / (e @ self.M @ e / self.m)

    def robust_ar(self, beta0, cluster=None):
        scores = self.Z * self.errors(beta0)[:, None]
        if cluster is not None:
            scores = np.array([scores[cluster == each].sum(axis=0) for each in set(cluster)])
        total = scores.sum(axis=0)
        return total @ np.linalg.pinv(scores.T @ scores, rcond=1e-11) @ total

    def kleibergen(self, beta0):
        e, M = self.errors(beta0), self.M
        purged = self.X - np.outer(e, e @ M @ self.X) / (e @ M @ e)
        return self.m * (e @ projection(self.P @ purged) @ e) / (e @ M @ e)

    def likelihood_ratio(self, beta0):
        """LR₁ and T̂′T̂: equations 7, 8 and 10."""
        Y, a = self.Y, np.array([beta0, 1])
        omega = Y.T @ self.M @ Y / self.m
        smallest = linalg.eigvalsh(Y.T @ self.P @ Y, omega)[0]
        weights = np.linalg.solve(omega, a)
        T = self.Z.T @ Y @ weights / np.sqrt(a @ weights)
        return self.k * self.ar(beta0) - smallest, T @ T

    def mklm(self, beta0):
        e, x, P, T = self.errors(beta0), self.X[:, 0], self.P, self.k + self.m
        purged = x - e * (e @ x) / (e @ e)
        V, alpha, sigma2 = self.M @ purged, e @ P @ e / (e @ e), e @ e / (T - 1)
        bekker = sigma2 * ((1 - alpha) ** 2 * (purged @ P @ purged) + alpha**2 * (V @ V))
        d = np.diag(P - self.k / T * self.M_W)
        A = (d @ P @ purged) * (e**2 @ V) / T
        B = (d @ d) * ((e**2 - sigma2) @ V**2) / np.sum(np.diag(self.M) ** 2)
        return (e @ P @ purged) ** 2 / (bekker + 2 * A + B)

    def homoskedasticity(self):
        """The Wald statistic of section 4.3, from the stacked regression."""
        fitted, squares = self.P @ self.Y, (self.M @ self.Y) ** 2
        X = linalg.block_diag(*(np.vander(each, 3) for each in fitted.T))
        bread = np.linalg.pinv(X)
        coefficients = bread @ squares.T.ravel()
        errors = squares.T - (X @ coefficients).reshape(2, -1)
        variance = bread @ np.kron(errors @ errors.T / (self.n - 3), np.eye(self.n)) @ bread.T
        slopes = [0, 1, 3, 4]
        b = coefficients[slopes]
        return b @ np.linalg.solve(variance[np.ix_(slopes, slopes)], b)


def _least_ratio(A, y, x):
    """The β that minimises α = u′Au/u′u; then α, u, x less its fit on u, and x′(A − α)x."""
    Y = np.column_stack([y, x])
    alpha = linalg.eigvalsh(Y.T @ A @ Y, Y.T @ Y)[0]
    hessian = x @ A @ x - alpha * (x @ x)
    beta = (x @ A @ y - alpha * (x @ y)) / hessian
    u = y - x * beta
    return beta, alpha, u, x - u * (u @ x) / (u @ u), hessian


def corrected_variance(P, u, purged, first_stage):
    """Hansen, Hausman and Newey's Σ_B + 2A + B, without controls."""
    n, K = len(u), np.trace(P)
    tau, kappa, alpha = K / n, np.sum(np.diag(P) ** 2) / K, u @ P @ u / (u @ u)
    V, sigma2 = purged - P @ purged, u @ u / (n - 1)
    bekker = sigma2 * ((1 - alpha) ** 2 * (purged @ P @ purged) + alpha**2 * (V @ V))
    A = ((np.diag(P) - tau) @ first_stage) * np.mean(u**2 * V)
    B = K * (kappa - tau) * np.mean((u**2 - sigma2) * V**2) / (1 - 2 * tau + kappa * tau)
    return bekker + 2 * A + B


def liml(y, x, Z):
    P = projection(Z)
    beta, _, u, purged, hessian = _least_ratio(P, y, x)
    return beta, corrected_variance(P, u, purged, P @ x) / hessian**2


def hlim(y, x, Z):
    P = projection(Z)
    A = P - np.diag(np.diag(P))
    beta, _, u, purged, hessian = _least_ratio(A, y, x)
    return beta, ((A @ purged) ** 2 @ u**2 + (purged * u) @ A**2 @ (purged * u)) / hessian**2


def null_draws(tau, k, m, count, random):
    """Algorithm 1."""
    S, t = random.normal(size=(count, k)), np.eye(k)[0] * tau**0.5
    pair, normals = np.stack([S, 0 * S + t], axis=1), random.normal(size=(count, 2, m))
    G, W = (each @ each.transpose(0, 2, 1) for each in (pair, normals))
    smallest = np.linalg.eigvals(np.linalg.solve(W, G)).real.min(axis=1)
    return m * (G[:, 0, 0] / W[:, 0, 0] - smallest)


def assert_set_matches_scan(model, method, grid, **options):
    """The set holds just the points of the grid that the test accepts. Returns the set."""
    found = model.confidence_set(method, **options)
    for beta0 in grid:
        assert (beta0 in found) != model.test(method, beta0, **options).reject, (beta0, found)
    return found
