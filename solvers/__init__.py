"""Preconditioned conjugate gradients with any arithmetic on any line."""

from solvers import theory
from solvers.diagnosis import Diagnosis
from solvers.preconditioners.factors import Factor, block_jacobi, cholesky, ichol, jacobi, ssor
from solvers.result import Result
from solvers.solve import pcg

__all__ = [
    "Diagnosis",
    "Factor",
    "Result",
    "block_jacobi",
    "cholesky",
    "ichol",
    "jacobi",
    "pcg",
    "ssor",
    "theory",
]
