"""Families of transformations, one to a module."""

from jaxtrans._core.transforms.arcsinh import Arcsinh
from jaxtrans._core.transforms.base import Anchor, Transform
from jaxtrans._core.transforms.bickel_doksum import BickelDoksum
from jaxtrans._core.transforms.boxcox import BoxCox
from jaxtrans._core.transforms.shifted_boxcox import ShiftedBoxCox
from jaxtrans._core.transforms.sinh_arcsinh import SinhArcsinh
from jaxtrans._core.transforms.yeo_johnson import YeoJohnson
from jaxtrans._core.transforms.zellner_revankar import ZellnerRevankar, ZellnerRevankarLinear
from jaxtrans._errors import check_choice

__all__ = ["FAMILIES", "Anchor", "Transform", "family_named"]

FAMILIES: dict[str, Transform] = {
    family.name: family()
    for family in (
        BoxCox,
        YeoJohnson,
        Arcsinh,
        ZellnerRevankar,
        ZellnerRevankarLinear,
        BickelDoksum,
        ShiftedBoxCox,
        SinhArcsinh,
    )
}


def family_named(name: str) -> Transform:
    check_choice("transform", name, FAMILIES)
    return FAMILIES[name]
