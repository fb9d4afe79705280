"""The contrasts that the command line asks for."""

import argparse
import re
import warnings

import pandas as pd

import jaxtrans as jt
from jaxtrans._data.table import label
from jaxtrans._files.reading import clean_name


def with_flags(message: str) -> str:
    """With a restricted mean as the command line asks for it."""
    asked = r"of=lambda y: jnp\.(min|max)imum\(y, (\S+?)\)( to fit\.average.*effects)?"
    return re.sub(asked, r"--of \1:\2", message)


def contrasts_asked(fit: jt.Fit, arguments: argparse.Namespace) -> tuple[pd.DataFrame, list[str]]:
    """A row for each contrast, measure and group; and their warnings."""
    frames = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", jt.FitWarning)
        for column, first, second in arguments.contrast:
            for name, of in arguments.of or [("mean", "mean")]:
                found = fit.contrast(
                    clean_name(column),
                    first,
                    second,
                    of,
                    arguments.ratio,
                    by=arguments.by,
                    method=arguments.method or "corrected",
                )
                labels = {"column": column, "first": first, "second": second, "of": name}
                groups = {"group": list(map(label, found.index))} if arguments.by else {}
                frames.append(pd.DataFrame(labels | groups | found.to_dict("list")))
    doubts = dict.fromkeys(
        with_flags(str(w.message)) for w in caught if w.category is jt.FitWarning
    )
    return pd.concat(frames) if frames else pd.DataFrame(), list(doubts)
