"""Bringing the document of a saved model up to the present format version."""

from typing import Any


def _from_version_1(document: dict[str, Any]) -> None:
    """A category in a product lost its first level only if the rest was itself a term."""
    terms = document["terms"]
    written = [*terms["products"], *terms["smooth"], *([v] for v in terms["categorical"])]
    held = [set(), *({v["code"] for v in term} for term in written)]
    products = ([v["code"] for v in product] for product in terms["products"])
    terms["contrasts"] = [
        [code in terms["levels"] and set(codes) - {code} in held for code in codes]
        for codes in products
    ]
    terms["single"] = []
    document["predictor"]["estimable"] = {"relations": [], "ties": []}


def _from_version_2(document: dict[str, Any]) -> None:
    """There was no scale, censoring, spline or check. The records' defaults say the rest."""
    document["effects"] = [document["effects"]]
    document["terms"]["scale"] = document["predictor"]["scale"] = None
    document["knots"] = document["check"] = None


def _from_version_3(document: dict[str, Any]) -> None:
    """A smooth term was just its variables, and there were no polynomials or tests of terms."""
    for terms in filter(None, [document["terms"], document["terms"]["scale"]]):
        terms["written"] = [{"variables": variables} for variables in terms["smooth"]]
        terms["smooth"] = sorted(terms["written"], key=lambda smooth: len(smooth["variables"]))
        terms |= {"implied": [], "uncurved": [], "polynomials": {}}
    sample = document["rows"]["sample"] if document["rows"] else {}
    for x in filter(None, [sample.get("x"), sample.get("scale")]):
        x["manners"] = [{}] * (len(x["smooth"]) + len(x["surfaces"]))
    document["term_tests"] = None


def _from_version_4(document: dict[str, Any]) -> None:
    """Time zones, the weights' name, where the rows lie and the slopes' steps were not kept."""
    document["support"] = document["steps"] = None
    for terms in filter(None, [document["terms"], document["terms"]["scale"]]):
        terms |= {"clocks": {}, "weights": None}


def upgraded(document: dict[str, Any]) -> dict[str, Any]:
    # Version 6 adds absorbed effects and further ways of clustering, whose defaults are none.
    # Version 7 adds zeros and a floor's value, likewise, and version 8 adds interactions.
    steps = [_from_version_1, _from_version_2, _from_version_3, _from_version_4]
    for version, migrate in enumerate(steps, 1):
        if document["version"] <= version:
            migrate(document)
    return document
