"""Families of transformations, one to a module."""

from jaxtrans._core.transforms.arcsinh import Arcsinh
from jaxtrans._core.transforms.bickel_doksum import BickelDoksum
from jaxtrans._core.transforms.boxcox import BoxCox
from jaxtrans._core.transforms.family import Anchor, Family
from jaxtrans._core.transforms.shifted_boxcox import ShiftedBoxCox
from jaxtrans._core.transforms.sinh_arcsinh import SinhArcsinh
from jaxtrans._core.transforms.yeo_johnson import YeoJohnson
from jaxtrans._core.transforms.zellner_revankar import ZellnerRevankar, ZellnerRevankarLinear

__all__ = ["FAMILIES", "Anchor", "Family"]

FAMILIES: dict[str, Family] = {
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
