"""The estimators and their variances, with every n × n matrix written out."""

import numpy as np
from numpy.linalg import inv, matrix_rank, pinv, solve
from scipy.linalg import eigvals, orth


def projection(matrix):
    basis = orth(matrix, rcond=1e-10)
    return basis @ basis.T


def diag(matrix):
    return np.diag(np.diag(matrix))


class Dense:
    def __init__(self, y, x, Z, W, cluster=None):
        self.n = len(y)
        self.y, self.x, self.W, self.cluster = y, x.reshape(self.n, -1), W, cluster
        self.eye, self.H = np.eye(self.n), projection(np.column_stack([Z, W]))
        self.M, self.MW = self.eye - self.H, self.eye - projection(W)
        self.P = self.MW - self.M
        self.K, self.p = round(np.trace(self.P)), matrix_rank(W)
        self.df, self.Y = self.n - self.K - self.p, np.column_stack([y, x])

    def kappa(self, method):
        liml = eigvals(self.Y.T @ self.MW @ self.Y, self.Y.T @ self.M @ self.Y).real.min()
        mbtsls = (1 - self.p / self.n) / (1 - self.K / self.n - self.p / self.n)
        kappas = {"liml": liml, "fuller": liml - 1 / self.df, "mbtsls": mbtsls}
        return (kappas | {"ols": 0, "2sls": 1})[method]

    def G(self, method):
        """The matrix that makes the instrument from x."""
        eye, P, M, MW = self.eye, self.P, self.M, self.MW
        if method == "ujive":
            return P - diag(P) @ inv(diag(M)) @ M
        if method == "ujive2013":
            return inv(diag(MW)) @ MW - inv(diag(M)) @ M
        if method == "jive1":
            return MW @ (eye - inv(diag(M)) @ M)
        if method in ("ijive1", "cjive", "jive"):
            B = diag(P) if self.cluster is None else P * np.equal.outer(*[self.cluster] * 2)
            refit = eye if method == "jive" else pinv(eye - B, 1e-9, hermitian=True)
            return MW @ refit @ (P - B) @ MW
        return MW - self.kappa(method) * M

    def sandwich(self, method, se):
        G = self.G(method)
        instrument = G @ self.x
        bread = inv(instrument.T @ self.x)
        beta = bread @ instrument.T @ self.y
        raw = self.y - self.x @ beta
        e = self.MW @ raw
        if method in ("liml", "fuller", "mbtsls"):
            if se == "homoskedastic":
                return beta, e @ e / self.n * bread
            instrument = self.P @ self.x
        if se == "heterogeneous":
            scores = np.diag(e) @ instrument + np.diag(G.T @ raw) @ self.M @ self.x
            return beta, bread @ scores.T @ scores @ bread.T
        if se == "cluster":
            omega = np.outer(e, e) * np.equal.outer(self.cluster, self.cluster)
        else:
            omega = np.diag(e**2) if se == "robust" else e @ e / self.n * self.eye
        return beta, bread @ instrument.T @ omega @ instrument @ bread.T

    def many_instruments(self, method):
        """The k-class variance with controls. `hansen_hausman_newey` has the case without."""
        G, m = self.G(method), self.n - self.p
        bread = inv(self.x.T @ G @ self.x)
        beta = bread @ self.x.T @ G @ self.y
        e = self.MW @ (self.y - self.x @ beta)
        s2, centred = e @ e / (m - len(beta)), self.P - self.K / m * self.MW
        if method == "mbtsls":
            x, share, c = self.x, self.K / m, e @ self.M @ self.x / self.df
        else:
            x = self.x - np.outer(e, e @ self.x) / (e @ e)
            share, c = e @ self.P @ e / (e @ e), 0 * beta
        A = (self.P - share * self.MW) / (1 - share)
        V, d = self.M @ x, np.diag(centred) / (1 - share)
        normal = s2 * x.T @ A @ A @ x + np.trace(A @ A) * np.outer(c, c)
        third = np.outer(d @ self.P @ self.x, e**2 @ V / (1 - share) / np.trace(diag(self.MW) ** 3))
        fourth = V.T @ (np.diag(e**2) - s2 * diag(self.MW)) @ V
        fourth -= 2 * np.sum(np.diag(self.M) ** 2) * np.outer(c, c)
        fourth *= d @ d / np.sum(np.diag(self.M * self.MW) ** 2)
        return beta, bread @ (normal + third + third.T + fourth) @ bread

    def hful(self, constant):
        """Hausman et al. (2012) on X = [x, W]: β̂, its variance and the residuals."""
        X, P, d = np.column_stack([self.x, orth(self.W)]), self.H, self.x.shape[1]
        both, C = np.column_stack([self.y, X]), P - diag(P)
        alpha = eigvals(solve(both.T @ both, both.T @ C @ both)).real.min()
        alpha = (alpha - (1 - alpha) * constant / self.n) / (1 - (1 - alpha) * constant / self.n)
        bread = inv(X.T @ C @ X - alpha * X.T @ X)
        delta = bread @ (X.T @ C @ self.y - alpha * X.T @ self.y)
        e = self.y - X @ delta
        hat = X - np.outer(e, X.T @ e / (e @ e))
        dot, E2, DP = P @ hat, np.diag(e**2), diag(P)
        sigma = dot.T @ E2 @ dot - hat.T @ DP @ E2 @ dot - dot.T @ DP @ E2 @ hat
        sigma += hat.T @ (P**2 * np.outer(e, e)) @ hat
        return delta[:d], (bread @ sigma @ bread)[:d, :d], e

    def jackknife_overidentification(self):
        e, C, L = self.hful(1)[2], self.H - diag(self.H), self.K + self.p
        return e @ C @ e / np.sqrt(e**2 @ C**2 @ e**2 / L) + L

    def recentred_overidentification(self):
        MW, Y, J = self.MW, self.Y, inv(self.MW**2)
        A = self.P - MW @ np.diag(J @ np.diag(self.P)) @ MW
        ell = eigvals(Y.T @ A @ Y, Y.T @ MW @ Y).real.min()
        B = A - (ell - (1 - ell) / self.n) / (1 - (1 - ell) / self.n) * MW
        e = MW @ (self.y - self.x @ solve(self.x.T @ B @ self.x, self.x.T @ B @ self.y))
        return e @ A @ e / np.sqrt(e**2 @ J @ A**2 @ J @ e**2 / self.K) + self.K

    def fixed_effect(self, method, Q):
        """Chao, Swanson and Woutersen's (7), (8), (14) and footnote 6."""
        M, MW, X, Y = self.M, self.MW, self.x, self.Y
        A = self.P - M @ np.diag(solve(M * M, np.diag(self.P))) @ M
        ell = 0 if method == "fejiv" else eigvals(Y.T @ A @ Y, Y.T @ MW @ Y).real.min()
        if method == "feful":
            ell = (ell - (1 - ell) / self.n) / (1 - (1 - ell) / self.n)
        bread = inv(X.T @ (A - ell * MW) @ X)
        beta = bread @ X.T @ (A - ell * MW) @ self.y
        e, J = M @ (self.y - X @ beta), inv((self.eye - projection(Q)) ** 2)
        middle, eU = J @ (A * A) @ J, e[:, None] * (M @ X)
        sigma = X.T @ A @ np.diag(J @ e**2) @ A @ X
        if method == "fejiv":
            return beta, bread @ (sigma + eU.T @ middle @ eU) @ bread
        rho = X.T @ e / (e @ e)
        under = e[:, None] * (M @ X - np.outer(e, rho))
        sigma -= np.outer(rho, e**2 @ middle @ eU) + np.outer(eU.T @ middle @ e**2, rho)
        sigma += np.outer(rho, rho) * (e**2 @ middle @ e**2) + under.T @ middle @ under
        return beta, bread @ sigma @ bread


def hansen_hausman_newey(y, X, Z, delta):
    """Bekker's variance and the corrected one, for a model without controls."""
    (T, G), K, P = X.shape, Z.shape[1], projection(Z)
    u, M, p = y - X @ delta, np.eye(T) - P, np.diag(P)
    s2, alpha, tau, kappa = u @ u / (T - G), u @ P @ u / (u @ u), K / T, p @ p / K
    tilde = X - np.outer(u, u @ X) / (u @ u)
    V, bread = M @ tilde, inv(X.T @ P @ X - alpha * X.T @ X)
    bekker = s2 * ((1 - alpha) ** 2 * tilde.T @ P @ tilde + alpha**2 * tilde.T @ M @ tilde)
    A = np.outer((p - tau) @ P @ X, u**2 @ V / T)
    B = K * (kappa - tau) * V.T @ np.diag(u**2 - s2) @ V / (T * (1 - 2 * tau + kappa * tau))
    return bread @ bekker @ bread, bread @ (bekker + A + A.T + B) @ bread
