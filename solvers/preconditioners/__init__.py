"""A matrix, factors or functions go in; the operands that apply M⁻¹ come out."""
