"""Mikusheva and Sun, and Lim, Wang and Zhang, written out with n × n matrices."""

import numpy as np
from scipy.linalg import orth


def projections(Z, W):
    """P, on the instruments net of the controls, and M_W."""
    controls, both = orth(W, 1e-10), orth(np.column_stack([W, Z]), 1e-10)
    H_W = controls @ controls.T
    return both @ both.T - H_W, np.eye(len(Z)) - H_W


def hollow(matrix):
    return matrix - np.diag(np.diag(matrix))


def cross_fit_weights(P):
    M = np.eye(len(P)) - P
    return hollow(P**2 / (np.outer(np.diag(M), np.diag(M)) + M**2))


def moments(sample, beta0, variance):
    """(Q_ee, Q_xe, Q_xx) and (Φ₁, Φ₁₂, Φ₁₃, Ψ, τ, Υ), without the factors of K."""
    y, x, Z, W = sample.weighted()
    P, M_W = projections(Z, W)
    e, x = M_W @ (y - x * beta0), M_W @ x
    if variance == "cluster":
        return _clustered(P, e, x, sample.cluster)
    A = hollow(P)
    if variance == "cross_fit":  # appendix B.2
        M = np.eye(len(P)) - P
        ee, ex, xe, xx = e * (M @ e), e * (M @ x), x * (M @ e), x * (M @ x)
        weights, divisor = cross_fit_weights(P), np.diag(M)
    else:  # appendix B.1
        ee, ex, xx = e * e, e * x, x * x
        if variance == "many_controls":
            inverse = np.linalg.pinv(M_W**2, 1e-10, hermitian=True)
            A = P - M_W @ np.diag(inverse @ np.diag(P)) @ M_W
            assert np.abs(np.diag(A)).max() < 1e-10 and np.abs(A @ W).max() < 1e-10
            ee, ex, xx = inverse @ ee, inverse @ ex, inverse @ xx
        weights, divisor, xe = A**2, 1, ex
    first_stage = (A @ x) ** 2 / divisor
    return (e @ A @ e, x @ A @ e, x @ A @ x), (
        2 * ee @ weights @ ee,
        ee @ weights @ ex + ex @ weights @ ee,
        2 * ex @ weights @ ex,
        first_stage @ ee + ex @ weights @ ex,
        xx @ weights @ ex + first_stage @ (ex + xe) / 2,
        2 * xx @ weights @ xx,
    )


def _clustered(P, e, x, cluster):
    A = P * (cluster[:, None] != cluster)
    E = np.eye(cluster.max() + 1)[cluster]

    def blocks(a, b):
        return (E.T * a) @ A @ (E.T * b).T

    ee, xe, xx = blocks(e, e), blocks(x, e), blocks(x, x)
    score_e, score_x = E.T @ (e * (A @ x)), E.T @ (x * (A @ x))
    return (ee.sum(), xe.sum(), xx.sum()), (
        2 * np.sum(ee * ee),
        2 * np.sum(ee * xe),
        2 * np.sum(ee * xx),
        score_e @ score_e + np.sum(xe * xe.T),
        np.sum(xe * xx) + score_e @ score_x,
        2 * np.sum(xx * xx),
    )


def statistics(sample, beta0, variance):
    (q_ee, q_xe, q_xx), (phi, phi12, phi13, psi, tau, upsilon) = moments(sample, beta0, variance)
    ar, lm, rho = q_ee / np.sqrt(phi), q_xe / np.sqrt(psi), phi12 / np.sqrt(phi * psi)
    slopes = np.linalg.solve([[phi, phi12], [phi12, psi]], [phi13, tau])
    D, variance_of_D = q_xx - slopes @ [q_ee, q_xe], upsilon - slopes @ [phi13, tau]
    jive = beta0 + q_xe / q_xx
    return {
        "jackknife_ar": ar,
        "jackknife_lm": lm**2,
        "orthogonal_lm": (lm - rho * ar) ** 2 / (1 - rho**2),
        "f_tilde": q_xx / np.sqrt(upsilon),
        "jive": jive,
        "jive_se": np.sqrt(moments(sample, jive, variance)[1][3]) / abs(q_xx),
        "mu_pp": np.sqrt(max(D**2 - max(variance_of_D, 0), 0) / upsilon),
    }
