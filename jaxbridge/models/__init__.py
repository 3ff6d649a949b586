"""The catalogue of ready-made models. Write any other as a `jaxbridge.Diffusion`."""

from ._catalogue import (
    CEV,
    CIR,
    CKLS,
    AitSahalia,
    Brownian,
    DoubleWell,
    GeometricBrownian,
    Hyperbolic,
    Jacobi,
    LogisticGrowth,
    OrnsteinUhlenbeck,
    Pearson,
    Student,
    ThreeHalves,
)

__all__ = [
    "AitSahalia",
    "Brownian",
    "CEV",
    "CIR",
    "CKLS",
    "DoubleWell",
    "GeometricBrownian",
    "Hyperbolic",
    "Jacobi",
    "LogisticGrowth",
    "OrnsteinUhlenbeck",
    "Pearson",
    "Student",
    "ThreeHalves",
]
