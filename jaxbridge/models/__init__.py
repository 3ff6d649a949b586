"""The catalogue of ready-made models. Write any other as a `jaxbridge.Diffusion`.

Each is a `Diffusion` with its constraints, its domain and the closed forms that are known, and has all its methods.
"""

from ._bounded import DriftDiffusion, FellerBranching, VonMises, WrightFisher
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
from ._systems import SIR, FitzHughNagumo, Heston, Langevin, Lorenz63, LotkaVolterra, MultivariateOU, SeasonalOU

__all__ = [
    "AitSahalia",
    "Brownian",
    "CEV",
    "CIR",
    "CKLS",
    "DoubleWell",
    "DriftDiffusion",
    "FellerBranching",
    "FitzHughNagumo",
    "GeometricBrownian",
    "Heston",
    "Hyperbolic",
    "Jacobi",
    "Langevin",
    "LogisticGrowth",
    "Lorenz63",
    "LotkaVolterra",
    "MultivariateOU",
    "OrnsteinUhlenbeck",
    "Pearson",
    "SIR",
    "SeasonalOU",
    "Student",
    "ThreeHalves",
    "VonMises",
    "WrightFisher",
]
