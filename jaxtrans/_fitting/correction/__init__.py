"""What keeps an average right when the model is not: the residuals of rows like the target's.

The algebra is in `_core.inference.balancing`. These modules choose its rows, its functions and its
responses, and turn its results into estimates and their errors.
"""
