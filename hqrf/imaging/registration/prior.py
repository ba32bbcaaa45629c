"""From a scan and a pool of atlases to the prior."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from hqrf.core.parallel import share
from hqrf.imaging.belief import Belief
from hqrf.imaging.image import Image
from hqrf.imaging.registration.atlas import Atlas
from hqrf.imaging.registration.deformation import deform
from hqrf.imaging.registration.description import Description, describe
from hqrf.imaging.registration.fusion import fuse
from hqrf.imaging.registration.pose import find_poses
from hqrf.imaging.registration.scheme import Scheme
from hqrf.imaging.registration.warp import Warp
from hqrf.imaging.registration.words import mismatch


def find_prior(image: Image, atlases: Sequence[Atlas], scheme: Scheme, n_foreground: int) -> Belief:
    """Place every atlas, refine the best, and let those vote."""
    description = describe(image, scheme)
    rough = share(partial(place, description, scheme), atlases)
    chosen = [(atlases[index], rough[index]) for index in choose(atlases, rough, scheme)]
    warps = share(lambda pair: refine(description, scheme, *pair), chosen)
    voters = [(atlas, warp) for (atlas, _), warp in zip(chosen, warps, strict=True)]
    return fuse(description, voters, scheme, n_foreground)


def place(description: Description, scheme: Scheme, atlas: Atlas) -> Warp:
    """The pose that fits best after the rough rounds: a stiff atlas often prefers a wrong one."""
    poses, rounds = find_poses(description, atlas, scheme), range(len(scheme.rounds))
    warps = [_run(description, atlas, pose, rounds[: scheme.n_rough], scheme) for pose in poses]
    return min(warps, key=lambda warp: warp.cost)


def choose(atlases: Sequence[Atlas], warps: Sequence[Warp], scheme: Scheme) -> list[int]:
    """The indices, in ascending order, of the placed atlases that fit best, for every class."""
    ranking = sorted(range(len(warps)), key=lambda index: warps[index].cost)
    chosen = set(ranking[: scheme.n_chosen])
    for scarce in frozenset().union(*(atlas.undrawn for atlas in atlases)):
        chosen.update(
            [at for at in ranking if scarce not in atlases[at].undrawn][: scheme.n_chosen]
        )
    return sorted(chosen)


def refine(description: Description, scheme: Scheme, atlas: Atlas, warp: Warp) -> Warp:
    """The finished map from a placed atlas to the scan."""
    return _run(description, atlas, warp, range(scheme.n_rough, len(scheme.rounds)), scheme)


def _run(description: Description, atlas: Atlas, warp: Warp, rounds: range, scheme: Scheme) -> Warp:
    """Deform, and judge the result at the coarsest level."""
    for index in rounds:
        warp = deform(description, atlas, warp, index, scheme)
    scan, chance = description.words(0, warp, atlas.grid(0), scheme), atlas.chance[0]
    bits = mismatch(atlas.words[0], scan, scheme.outside * chance)[atlas.near[0]]
    return replace(warp, cost=float(np.float32(bits.mean() / chance)))
