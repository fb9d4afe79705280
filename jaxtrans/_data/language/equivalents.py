"""What to write in place of the formula syntax of R, patsy and fixest that is not supported."""

_ADVICE = {
    'To choose the base level of a category, write C(g, base="west").': (
        "relevel reorder fct_relevel Treatment contr.treatment"
    ),
    "Only treatment contrasts, against a base level, are supported: write C(g).": (
        "Sum Helmert Diff Poly contr.sum contr.helmert contr.poly contr"
    ),
    "For a curve write s(x), whose smoothness is chosen from the data or set by bandwidth=.": (
        "bs ns cr cs rcs lo loess pspline pb bSpline"
    ),
    "For a surface write s(x1, x2).": "te ti t2",
    "For a cyclic curve write s(x, period=24).": "cc",
    "For a category write C(g).": "i ordered as.ordered as.character",
    "For the cells of two categories write a*b.": "interaction",
    "Write the column itself: its origin and its units change nothing but its coefficient.": (
        "scale center standardize as.numeric as.double as.integer"
    ),
    "Write the condition itself, as in I(x > 0).": "ifelse if_else where",
    (
        "An offset has no meaning while θ sets the units. For a rate, write I(y / exposure) on the "
        "left; otherwise add the column as a linear term."
    ): "offset",
    (
        'Put the time alone on the left, and pass censoring=jt.Censoring(event="status"), where '
        "status is true or 1 if the event was seen (--event on the command line). For brackets, "
        'put the lower end on the left and pass jt.Censoring(upper="end"); for left censoring, '
        "jt.Censoring(bottom=limit). Delayed entry, as in Surv(start, stop, event), is not "
        "supported."
    ): "Surv survival.Surv Hist cens",
    'Pass the groups as clusters="id", outside the formula.': "cluster frailty",
    'For a spread of its own in each stratum, add C(g) and pass scale="C(g)".': "strata",
}
FUNCTIONS = {name: advice for advice, names in _ADVICE.items() for name in names.split()}
OPERATORS = {
    "|": (
        "Fixed effects follow one | at the end, as in y ~ x | worker + year, and a slope in each "
        "group is x*C(g). Random effects are not supported, but clusters= allows for dependence "
        "within groups."
    ),
    "%": "For b %in% a write a/b; compute anything else as a column beforehand.",
    "$": "Write the column's name alone.",
}
