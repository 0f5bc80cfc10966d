"""Saad's split PCG (his Algorithm 9.2), whose recurrence carries L⁻¹ times the residual."""

from solvers.notation import Factors, Lines, Variables, nonzero, positive


def start(on: Lines, v: Variables, M: Factors) -> None:
    v.w = on.r0.residual(v.b, v.x)
    v.r = on.left.solve(M.left, v.w)  # r = L⁻¹ (b − A x₀)
    v.q = on.right.solve(M.right, v.r)  # q = L⁻ᵀ r
    v.rho = nonzero(on.rho.dot(v.r, v.r))  # ρ = rᵀr
    v.p = on.p.round(v.q)  # p = q


def step(on: Lines, v: Variables, M: Factors) -> None:
    v.w = on.matvec.product(v.p)  # w = A p
    v.gamma = positive(on.curvature.dot(v.p, v.w))  # γ = pᵀw
    v.alpha = on.alpha.div(v.rho, v.gamma)  # α = ρ / γ
    v.x = on.x.plus(v.x, v.alpha, v.p)  # x = x + α p
    v.v = on.left.solve(M.left, v.w)  # v = L⁻¹ w
    v.r = on.r.minus(v.r, v.alpha, v.v)  # r = r − α v
    v.q = on.right.solve(M.right, v.r)  # q = L⁻ᵀ r
    v.rho_old = v.rho
    v.rho = nonzero(on.rho.dot(v.r, v.r))  # ρ = rᵀr
    v.beta = on.beta.div(v.rho, v.rho_old)  # β = ρ / ρ_old
    v.p = on.p.plus(v.q, v.beta, v.p)  # p = q + β p
