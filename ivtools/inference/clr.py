"""Moreira's conditional likelihood ratio test."""

from ivtools.inference.mclr import MCLR


class CLR(MCLR):
    """The same LR, against its quantile were Ω̂ the true Ω (equation 13 of Ayyar et al.).

    That is the limit of MCLR's as m → ∞. It rejects too often unless k is small beside n.
    """

    known_covariance = True
