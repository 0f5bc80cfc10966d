"""Algorithm 2 of Bake, Carson and Ma: left, right and split PCG, by the choice of M_L and M_R."""

from solvers.notation import Factors, Lines, Variables, nonzero, positive


def start(on: Lines, v: Variables, M: Factors) -> None:
    v.r = on.r0.residual(v.b, v.x)  # r = b − A x₀
    v.s = on.left.solve(M.left, v.r)  # s = M_L⁻¹ r
    v.q = on.right.solve(M.right, v.s)  # q = M_R⁻¹ s
    v.rho = nonzero(on.rho.dot(v.r, v.q))  # ρ = rᵀq
    v.p = on.p.round(v.q)  # p = q


def step(on: Lines, v: Variables, M: Factors) -> None:
    v.w = on.matvec.product(v.p)  # w = A p
    v.gamma = positive(on.curvature.dot(v.p, v.w))  # γ = pᵀw
    v.alpha = on.alpha.div(v.rho, v.gamma)  # α = ρ / γ
    v.x = on.x.plus(v.x, v.alpha, v.p)  # x = x + α p
    v.r = on.r.minus(v.r, v.alpha, v.w)  # r = r − α w
    v.s = on.left.solve(M.left, v.r)  # s = M_L⁻¹ r
    v.q = on.right.solve(M.right, v.s)  # q = M_R⁻¹ s
    v.rho_old = v.rho
    v.rho = nonzero(on.rho.dot(v.r, v.q))  # ρ = rᵀq
    v.beta = on.beta.div(v.rho, v.rho_old)  # β = ρ / ρ_old
    v.p = on.p.plus(v.q, v.beta, v.p)  # p = q + β p
