"""CG of Chronopoulos and Gear (1989): both inner products of a step can share one reduction."""

from solvers.notation import Factors, Lines, Variables, nonzero, positive


def start(on: Lines, v: Variables, M: Factors) -> None:
    v.r = on.r0.residual(v.b, v.x)  # r = b − A x₀
    v.s = on.left.solve(M.left, v.r)  # s = M_L⁻¹ r
    v.q = on.right.solve(M.right, v.s)  # q = M_R⁻¹ s
    v.y = on.matvec.product(v.q)  # y = A q
    v.rho = nonzero(on.rho.dot(v.r, v.q))  # ρ = rᵀq
    v.gamma = positive(on.curvature.dot(v.q, v.y))  # γ = qᵀy
    v.p = on.p.round(v.q)  # p = q
    v.w = on.w.round(v.y)  # w = y, which is A p


def directions(on: Lines, v: Variables) -> None:
    """From r, q and y = A q to the next p, w = A p and γ = pᵀw, with no further product."""
    v.rho_old = v.rho
    v.rho = nonzero(on.rho.dot(v.r, v.q))  # ρ = rᵀq
    v.delta = on.curvature.dot(v.q, v.y)  # δ = qᵀy
    v.beta = on.beta.div(v.rho, v.rho_old)  # β = ρ / ρ_old
    v.tau = on.alpha.div(v.beta, v.alpha)
    v.eta = on.alpha.mul(v.tau, v.rho)
    v.gamma = positive(on.alpha.sub(v.delta, v.eta))  # γ = δ − (β / α) ρ
    v.p = on.p.plus(v.q, v.beta, v.p)  # p = q + β p
    v.w = on.w.plus(v.y, v.beta, v.w)  # w = y + β w


def step(on: Lines, v: Variables, M: Factors) -> None:
    v.alpha = on.alpha.div(v.rho, v.gamma)  # α = ρ / γ
    v.x = on.x.plus(v.x, v.alpha, v.p)  # x = x + α p
    v.r = on.r.minus(v.r, v.alpha, v.w)  # r = r − α w
    v.s = on.left.solve(M.left, v.r)  # s = M_L⁻¹ r
    v.q = on.right.solve(M.right, v.s)  # q = M_R⁻¹ s
    v.y = on.matvec.product(v.q)  # y = A q
    directions(on, v)
