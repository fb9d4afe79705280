"""Finding the terms that a user names, and naming them as the user wrote them."""

import re
from collections.abc import Iterator

from jaxtrans._data.smooths import Smooth
from jaxtrans._data.terms import Terms
from jaxtrans._errors import InputError, suggestion


def _spellings(terms: Terms, smooth: Smooth) -> Iterator[tuple[int, str, str | None]]:
    """Each with its rank, the fullest first, and the level that it picks."""
    bare = ",".join(variable.label for variable in smooth.variables)
    for rank, inside in enumerate([smooth.term[2:-1], bare]):
        yield from ((rank, spelling, None) for spelling in (inside, f"s({inside})"))
    yield from ((0, part.name, part.level.name) for part in terms.parts_of(smooth) if part.level)


def smooth_term(terms: Terms, name: str | int, by_level: bool = False) -> tuple[int, str | None]:
    """Its place among the `smooth_terms`, and any level. `by_level` prefers those with levels."""
    written = terms.smooth_terms
    names, key = [smooth.term for smooth in written], str(name).replace(" ", "")
    found = {
        (j, level): (by_level and terms.parts_of(smooth)[0].level is None, rank)
        for j, smooth in enumerate(written)
        for rank, spelling, level in reversed(list(_spellings(terms, smooth)))
        if (
            spelling.replace(" ", "") == key
            if isinstance(name, str)
            else (j, level) == (name, None)
        )
    }
    if not found:
        raise InputError(
            f"There is no smooth term {name!r}.{suggestion(name, names)} The smooth terms are: "
            f"{', '.join(names) or 'none'}."
        )
    best = [term for term, rank in found.items() if rank == min(found.values())]
    if len(best) > 1:
        raise InputError(
            f"{name!r} could be {' or '.join(names[j] for j, _ in best)}. Name one in full."
        )
    return best[0]


def as_written(name: str, formula: str) -> str:
    """A term's name with the spaces that it has in the formula, if it stands there as a whole."""
    pattern = r"\s*".join(map(re.escape, name.replace(" ", "")))
    found = re.search(rf"[~+*(]\s*({pattern})\s*(?:[-+*)]|$)", formula)
    return found[1] if found else name
