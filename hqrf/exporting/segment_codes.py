"""The standard's codes for what a segment of a DICOM segmentation shows."""

from collections.abc import Mapping
from functools import cache

from pydicom.sr.codedict import codes
from pydicom.sr.coding import Code

from hqrf.core.classes import spelling
from hqrf.study.config.config_file import ClassCode

_SIDES = {"left": codes.cid244.Left, "right": codes.cid244.Right}


def coded(name: str, stated: Mapping[str, ClassCode]) -> tuple[Code, Code, Code | None]:
    """The codes of a class's category, type and side: from the config, or else from its name."""
    own = next((stated[one] for one in stated if spelling(one) == spelling(name)), ClassCode())
    words = spelling(name).split()
    is_whole = spelling(name) in _types()  # "left ventricle" has a code of its own
    sides = [word for word in words if word in _SIDES and not is_whole]
    side = own.side or (sides[0] if len(sides) == 1 else "none")
    structure = " ".join(word for word in words if [word] != sides)
    if own.code:
        known = (c for c in _types().values() if (c.value, c.scheme_designator) == own.key)
        meaning = own.meaning or next((code.meaning for code in known), structure or name)
        kind = Code(*own.key, meaning)
    else:
        kind = _types().get(structure, codes.SCT.Tissue)
    return _category(kind), kind, _SIDES.get(side)


@cache
def _types() -> dict[str, Code]:
    """The standard's anatomy, tissues and abnormalities (PS3.16), by their meanings."""
    groups = (codes.cid7192, codes.cid7191, codes.cid7194)
    return {spelling(code.meaning): code for group in groups for code in group.concepts.values()}


def _category(kind: Code) -> Code:
    category: Code = codes.cid7150.AnatomicalStructure
    if kind in codes.cid7194:
        category = codes.cid7150.MorphologicallyAbnormalStructure
    elif kind in codes.cid7191 or kind == codes.SCT.Tissue:
        category = codes.cid7150.Tissue
    return category
