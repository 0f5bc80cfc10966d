"""Pipelined CG of Ghysels and Vanroose (2014): the reduction can overlap M⁻¹ and A.

It extends Chronopoulos and Gear by recurrences for q = M⁻¹ r, y = A q, u = M⁻¹ w and z = A u.
"""

from solvers.notation import Factors, Lines, Variables
from solvers.variants import chronopoulos_gear


def _look_ahead(on: Lines, v: Variables, M: Factors) -> None:
    v.s = on.left.solve(M.left, v.y)
    v.m = on.right.solve(M.right, v.s)  # m = M⁻¹ y
    v.n = on.matvec.product(v.m)  # n = A m


def start(on: Lines, v: Variables, M: Factors) -> None:
    chronopoulos_gear.start(on, v, M)
    _look_ahead(on, v, M)
    v.u = on.u.round(v.m)  # u = m
    v.z = on.z.round(v.n)  # z = n


def step(on: Lines, v: Variables, M: Factors) -> None:
    v.alpha = on.alpha.div(v.rho, v.gamma)  # α = ρ / γ
    v.x = on.x.plus(v.x, v.alpha, v.p)  # x = x + α p
    v.r = on.r.minus(v.r, v.alpha, v.w)  # r = r − α w
    v.q = on.q.minus(v.q, v.alpha, v.u)  # q = q − α u
    v.y = on.y.minus(v.y, v.alpha, v.z)  # y = y − α z
    chronopoulos_gear.directions(on, v)  # ρ, β, γ, p and w
    _look_ahead(on, v, M)
    v.u = on.u.plus(v.m, v.beta, v.u)  # u = m + β u
    v.z = on.z.plus(v.n, v.beta, v.z)  # z = n + β z
