"""Studies as each vendor names and scales them, built in code. The true fat fraction is 0.1."""

from dataclasses import dataclass, replace

import numpy as np

from tests.io.dicom import Stack, classic, enhanced, filled
from tests.io.images import VOXELS

TRUTH = {
    "fat": VOXELS,
    "water": VOXELS * 9,
    "inphase": VOXELS * 10,
    "opposed": VOXELS * 8,
    "fat_fraction": np.full_like(VOXELS, 100),
}
PHILIPS = {"Manufacturer": "Philips Medical Systems", "RescaleSlope": 1, "RescaleIntercept": 0}
GE = {"Manufacturer": "GE MEDICAL SYSTEMS"}
SCALE_SLOPE, SCALE_INTERCEPT, PHILIPS_TYPE = 0x2005100E, 0x2005100D, 0x20051011
_PAIR, _PHASES = ("fat", "water"), ("inphase", "opposed")


@dataclass
class Export:
    """A study's files, the roles that they hold, and the flags that they deserve."""

    datasets: list
    roles: tuple = _PAIR
    flags: tuple = ()
    lost: str = ""
    """What dcm2niix loses of it."""


def study(stacks, roles=_PAIR, flags=(), *, one_series=False):
    numbered = enumerate(stacks, start=1)
    slices = [one for at, stack in numbered for one in classic(stack, 1 if one_series else at)]
    for number, dataset in enumerate(slices, start=1):
        dataset.InstanceNumber = number
    return Export(slices, roles, flags)


def _stacks(words, tags_of, roles=TRUTH):
    pairs = zip(roles, words.split(), strict=False)
    return {role: Stack(TRUTH[role], tags_of(word)) for role, word in pairs}


def described(template, words, roles=TRUTH, **tags):
    stacks = _stacks(words, lambda w: {"SeriesDescription": template.format(w), **tags}, roles)
    return study(stacks.values(), tuple(stacks))


def typed(template, words, *, one_series=False, **tags):
    stacks = _stacks(words, lambda word: {"ImageType": template.format(word).split("/"), **tags})
    return study(stacks.values(), tuple(stacks), one_series=one_series)


def philips_stacks(words="F W IP OP FF", key="ImageType"):
    """Each type has its own scale slope, and a map is as displayed."""
    stacks = _stacks(words, lambda w: PHILIPS | {key: ["DERIVED", "PRIMARY", w, w, "DERIVED"]})
    for role, stack in stacks.items():
        slope = {"fat": 3, "water": 2}.get(role, 1)
        stack.values = stack.values * slope
        stack.tags |= {SCALE_SLOPE: ("FL", 4 if role == "fat_fraction" else slope)}
        stack.tags |= {"SeriesDescription": "mDIXON"}
    return list(stacks.values())


def _philips_pair(change, flags=()):
    stacks = philips_stacks("F W")
    for stack in stacks:
        change(stack)
    return study(stacks, flags=flags)


def _without_scale_slope(stack):
    stack.values = stack.values // int(stack.tags.pop(SCALE_SLOPE)[1])


def _with_intercept(stack):
    stack.values = stack.values + 100
    stack.tags |= {SCALE_INTERCEPT: ("FL", 100.0), "RescaleIntercept": -100}


def _with_varying_scale():
    export = study(philips_stacks("F W"))
    for dataset in export.datasets[::2]:
        dataset.PixelData = (np.frombuffer(dataset.PixelData, "<u2") * 2).tobytes()
        dataset[SCALE_SLOPE].value *= 2
        dataset.RescaleSlope = 0.5
    return replace(export, lost="scale slope")


def _philips_dual_echo():
    """As a real export has it: one series, no description, and a protocol name for each echo."""
    names = {"inphase": ("T1DUAL_InPhase", 4.6, 2), "opposed": ("T1DUAL_OutPhase", 2.3, 1)}
    common = PHILIPS | {SCALE_SLOPE: ("FL", 1), "ImageType": ["ORIGINAL", "PRIMARY", "M_FFE", "M"]}
    stacks = (
        Stack(TRUTH[role], common | {"ProtocolName": name, "EchoTime": ms, "EchoNumbers": echo})
        for role, (name, ms, echo) in names.items()
    )
    return study(stacks, _PHASES, one_series=True)


def _ge_dual_echo():
    echoes = {"inphase": (4.21, 2), "opposed": (2.04, 1)}
    common = GE | {"SeriesDescription": "Ax DUAL ECHO IN/OUT"}
    stacks = (
        Stack(TRUTH[role], common | {"EchoTime": ms, "EchoNumbers": echo})
        for role, (ms, echo) in echoes.items()
    )
    return study(stacks, _PHASES, one_series=True)


def _siemens_xa(form):
    creator = {0x00210011: ("LO", "SIEMENS MR SDI 02")}
    stacks = _stacks(
        "FAT WATER IN_PHASE OPP_PHASE",
        lambda word: creator | {0x00211175: ("CS", ["DERIVED", "PRIMARY", "DIXON", word])},
    )
    common = {"Manufacturer": "Siemens Healthineers", "SoftwareVersions": "syngo MR XA30"}
    common["SeriesDescription"] = "t1_vibe_dixon"
    if form is classic:
        return study((Stack(s.values, s.tags | common) for s in stacks.values()), tuple(stacks))
    numbered = enumerate(stacks.values(), start=1)
    files = [file for at, stack in numbered for file in enhanced([stack], number=at, **common)]
    return Export(files, tuple(stacks))


def _map_in_a_real_world_mapping(**tags):
    stacks = _stacks("F W in opp FF", lambda word: {"SeriesDescription": f"vibe_{word}", **tags})
    mapping = filled({"RealWorldValueIntercept": 0.0, "RealWorldValueSlope": 0.05})
    stacks["fat_fraction"].values = TRUTH["fat_fraction"] * 20
    stacks["fat_fraction"].tags["RealWorldValueMappingSequence"] = [mapping]
    return study(stacks.values(), tuple(stacks))


def _with_a_water_fraction():
    export = typed("DERIVED/PRIMARY/DIXON/{}", "FAT WATER IN_PHASE OUT_PHASE FAT_FRAC")
    tags = {"ImageType": ["DERIVED", "PRIMARY", "DIXON", "WATER_FRAC"]}
    return Export(export.datasets + classic(Stack(VOXELS * 0 + 900, tags), 9), export.roles)


def _lossy():
    export = typed("DERIVED/PRIMARY/DIXON/{}/JP2K LOSSY 6:1", "FAT WATER")
    return Export(export.datasets, flags=("lossy_compression",))


_GE_WORDS = "FAT WATER InPhase OutPhase FatFrac"
VENDORS = {
    "types": lambda: typed("DERIVED/PRIMARY/DIXON/{}", "FAT WATER IN_PHASE OPP_PHASE FAT_FRACTION"),
    "types with a water fraction": _with_a_water_fraction,
    "lossy by its type": _lossy,
    "siemens": lambda: described("t1_vibe_dixon_tra_{}", "F W in opp FF"),
    "siemens composed": lambda: described("3D_GRE_TRA_{}_COMPOSED", "F W"),
    "siemens filtered": lambda: described("t1_vibe_dixon_{}_FIL", "F W in opp"),
    "siemens xa classic": lambda: _siemens_xa(classic),
    "siemens xa enhanced": lambda: _siemens_xa(enhanced),
    "real-world mapping": lambda: replace(_map_in_a_real_world_mapping(), lost="map's scale"),
    "philips real-world mapping": lambda: replace(
        _map_in_a_real_world_mapping(Manufacturer="Philips"), flags=("no_scale_slope",)
    ),
    "ge": lambda: described("{}: Ax LAVA-Flex", _GE_WORDS, **GE),
    "ge with a prefix": lambda: described("ISPY2: {}:IDEAL", "FAT WATER", **GE),
    "ge with underscores": lambda: described("{}_Ax_LAVA_Flex", _GE_WORDS, **GE),
    "ge phases": lambda: described("{}_AX_LAVA_FLEX_BH", "InPhase OutPhase", _PHASES, **GE),
    "ge dual echo": _ge_dual_echo,
    "philips": lambda: study(philips_stacks(), tuple(TRUTH)),
    "philips letters": lambda: described("mDIXON-{}_dyn_BH", "F W IP OP"),
    "philips with a space": lambda: described("mDIXON_{} BH", "F W"),
    "philips dual echo": _philips_dual_echo,
    "philips without a scale slope": lambda: _philips_pair(
        _without_scale_slope, ("no_scale_slope",)
    ),
    "philips with an intercept": lambda: _philips_pair(_with_intercept),
    "philips with a varying scale": _with_varying_scale,
    "philips in one series": lambda: replace(
        study(philips_stacks(), tuple(TRUTH), one_series=True), lost="roles"
    ),
    "philips enhanced": lambda: Export(
        enhanced(philips_stacks(key="FrameType"), **PHILIPS, SeriesDescription="mDIXON"),
        tuple(TRUTH),
        lost="roles",
    ),
}
