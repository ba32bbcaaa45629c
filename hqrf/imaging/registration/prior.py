"""From a scan and a set of atlases to the prior."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from hqrf.core.parallel import share
from hqrf.imaging.image import Image
from hqrf.imaging.probabilities import Probabilities
from hqrf.imaging.registration.atlas import Atlas
from hqrf.imaging.registration.deformation import deform
from hqrf.imaging.registration.descriptors import mismatch
from hqrf.imaging.registration.fusion import fuse
from hqrf.imaging.registration.pose import find_poses
from hqrf.imaging.registration.pyramid import ScanPyramid, build_pyramid
from hqrf.imaging.registration.settings import RegistrationSettings
from hqrf.imaging.registration.warp import Warp

_RESTARTED = range(2)  # the rounds that a restart repeats


def find_prior(
    image: Image, atlases: Sequence[Atlas], settings: RegistrationSettings, n_foreground: int
) -> Probabilities:
    """Place every atlas, refine the best, and let those vote."""
    pyramid = build_pyramid(image, settings)
    rough = share(partial(place, pyramid, settings), atlases)
    chosen = [(atlases[index], rough[index]) for index in choose(atlases, rough, settings)]
    warps = share(lambda pair: refine(pyramid, settings, *pair), chosen)
    voters = [(atlas, warp) for (atlas, _), warp in zip(chosen, warps, strict=True)]
    return fuse(pyramid, voters, settings, n_foreground)


def placement_cost(image: Image, atlases: Sequence[Atlas], settings: RegistrationSettings) -> float:
    """The mean mismatch between a scan and some atlases, once each atlas has been placed."""
    pyramid = build_pyramid(image, settings)
    return float(np.mean([warp.cost for warp in share(partial(place, pyramid, settings), atlases)]))


def place(pyramid: ScanPyramid, settings: RegistrationSettings, atlas: Atlas) -> Warp:
    """Find an atlas's pose. Poses are compared after rough deformation, as rigid fits mislead."""
    poses, rounds = find_poses(pyramid, atlas, settings), range(len(settings.rounds))
    warps = [_run(pyramid, atlas, pose, rounds[: settings.n_rough], settings) for pose in poses]
    return min(warps, key=lambda warp: warp.cost)


def choose(
    atlases: Sequence[Atlas], warps: Sequence[Warp], settings: RegistrationSettings
) -> list[int]:
    """The ascending indices of the best-fitting atlases, with enough that have each class drawn."""
    ranking = sorted(range(len(warps)), key=lambda index: warps[index].cost)
    chosen = set(ranking[: settings.n_chosen])
    for scarce in frozenset().union(*(atlas.undrawn for atlas in atlases)):
        chosen.update(
            [at for at in ranking if scarce not in atlases[at].undrawn][: settings.n_chosen]
        )
    return sorted(chosen)


def refine(pyramid: ScanPyramid, settings: RegistrationSettings, atlas: Atlas, warp: Warp) -> Warp:
    """The finished map from a placed atlas to the scan."""
    for _ in range(settings.n_restarts):
        warp = _run(pyramid, atlas, Warp.affine(warp.matrix), _RESTARTED, settings)
    return _run(pyramid, atlas, warp, range(settings.n_rough, len(settings.rounds)), settings)


def _run(
    pyramid: ScanPyramid, atlas: Atlas, warp: Warp, rounds: range, settings: RegistrationSettings
) -> Warp:
    """The warp after some rounds of deformation, with its cost at the coarsest level."""
    for index in rounds:
        warp = deform(pyramid, atlas, warp, index, settings)
    scan = pyramid.descriptors(0, warp, atlas.grid(0), settings)
    chance_mismatch = atlas.chance_mismatch[0]
    bits = mismatch(atlas.descriptors[0], scan, settings.outside * chance_mismatch)[atlas.near[0]]
    return replace(warp, cost=float(np.float32(bits.mean() / chance_mismatch)))
