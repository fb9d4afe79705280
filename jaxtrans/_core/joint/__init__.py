"""Fits that are not linear in the response: a scale, an estimated error law, censored rows.

They use the terms, bandwidths and weights of any other fit. Their coefficients minimise a penalised
likelihood, by Newton's method.
"""
