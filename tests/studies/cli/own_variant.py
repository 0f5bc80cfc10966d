"""A user's file: residual replacement, with lines of its own that have capitals."""

from solvers import Variant
from solvers.notation import nonzero, positive, where


def start(on, v, A, M):
    v.r = on.r0(v.b - A @ v.x)
    v.q = on.right(M.right.solve(on.left(M.left.solve(v.r))))
    v.rho = nonzero(on.rho(v.r @ v.q))
    v.p = on.p(v.q)


def step(on, v, A, M):
    v.w = on.Ap(A @ v.p)
    v.alpha = on.alpha(v.rho / positive(on.curvature(v.p @ v.w)))
    v.x = on.x(v.x + v.alpha * v.p)
    v.r = where(v.k % 5 == 0, on.fresh(v.b - A @ v.x), on.R(v.r - v.alpha * v.w))
    v.q = on.right(M.right.solve(on.left(M.left.solve(v.r))))
    v.old = v.rho
    v.rho = nonzero(on.rho(v.r @ v.q))
    v.p = on.p(v.q + on.beta(v.rho / v.old) * v.p)


mine = Variant(start, step, name="mine")
