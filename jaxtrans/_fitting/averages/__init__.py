"""Averages, contrasts and marginal effects in y's units, with their standard errors.

All are made from μ_j = E[g(y) | x_j] = g(0) + p_j·(∫ g(Λ⁻¹(m̂_j + σ̂_j·e)) dF̂(e) − g(0)), where p_j
is 1 unless the model has zeros. A quantile q is the root of such an average, for g(y) = 1(y ≤ q).
"""
