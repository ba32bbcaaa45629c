from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from hqrf.core.arrays import IGNORE
from hqrf.core.records import RecordError
from hqrf.imaging.image import Image
from hqrf.imaging.overlap import dice_per_class
from hqrf.imaging.registration.atlas import Atlas
from hqrf.imaging.registration.fusion import atlas_weights
from hqrf.imaging.registration.label_summary import summarise
from hqrf.imaging.registration.prior import find_prior, place, refine
from hqrf.imaging.registration.pyramid import build_pyramid
from hqrf.imaging.registration.settings import RegistrationSettings

SHAPE = (64, 64, 40)
TEXTURE = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(120,) * 3), 2.5)
CENTRES = np.array([(-9, -6, 0), (10, -4, 2), (0, 11, -2)])


def subject(degrees=0, size=1, shift=(0, 0, 0), bend=0, slices=1, mm=1.0):
    """Three balls in one textured tissue, seen through a known deformation."""
    points = np.indices(SHAPE)[..., ::slices].T - np.divide(SHAPE, 2) - shift
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    points = points @ [[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]] / size
    points += bend * np.sin(np.roll(points, 1, axis=-1) / 9)
    labels = (np.linalg.norm(points[..., None, :] - CENTRES, axis=-1) < 8) @ [1, 2, 3]
    values = np.exp(ndimage.map_coordinates(TEXTURE / TEXTURE.std(), points.T + 60, order=1) / 2)
    return Image(np.float32(values[None]), (mm, mm, mm * slices)), np.uint8(labels.T)


def plan(*subjects):
    return RegistrationSettings.plan(
        [summarise(labels, image.spacing_mm) for image, labels in subjects]
    )


def dice(source, target, settings=None):
    settings = settings or plan(source)
    prior = find_prior(target[0], [Atlas.of(*source, settings)], settings, 3)
    return dice_per_class(prior.labels(), target[1], 4).min()


def test_an_atlas_shows_nothing_far_from_its_labels():
    image, labels = subject()
    settings = replace(plan((image, labels)), margin_mm=100.0)
    far = ndimage.distance_transform_edt(labels == 0, image.spacing_mm) > 5 * settings.levels_mm[1]
    changed = Image(np.where(far, np.float32(3), image.channels), image.spacing_mm)
    own, other = (Atlas.of(one, labels, settings).descriptors[-1] for one in (image, changed))
    assert far.mean() > 0.2 and np.array_equal(own, other)


@pytest.mark.parametrize(
    "change",
    [
        {"shift": (9, -8, 5)},
        {"degrees": 24},
        {"size": 1.25},
        {"size": 0.8},
        {"bend": 3},
        {"degrees": -15, "size": 1.1, "shift": (-5, 6, -3), "bend": 2},
    ],
)
def test_a_planted_deformation_is_found_from_one_atlas(change):
    assert dice_per_class(subject()[1], subject(**change)[1], 4).min() < 0.75
    assert dice(subject(), subject(**change)) > 0.92


@pytest.mark.parametrize(
    ("grid", "least"), [({"mm": 0.05}, 0.9), ({"mm": 9}, 0.9), ({"slices": 4}, 0.8)]
)
def test_it_configures_itself_for_any_size_of_voxel(grid, least):
    assert dice(subject(**grid), subject(10, 1.1, (5, -4, 4), 2, **grid)) > least


def test_any_turn_is_searched_unless_several_scans_show_that_all_lie_alike():
    alike = [subject(degrees) for degrees in (0, 15, -10, 5, 8)]
    assert plan(*alike).turn_degrees < 45
    assert plan(*alike, subject(80)).turn_degrees == plan(*alike[:3]).turn_degrees == 180
    one_class = [(image, np.minimum(labels, 1)) for image, labels in alike]
    assert plan(*one_class).turn_degrees == 180
    assert dice(subject(), subject(-130), plan(subject(), subject(80))) > 0.92


def test_every_third_slice_of_labels_is_enough():
    image, labels = subject()
    sparse = np.where(np.arange(40) % 3, IGNORE, labels).astype(np.uint8)
    assert dice((image, sparse), subject(shift=(4, 3, 1), bend=2)) > 0.88


def test_a_cropped_scan_is_registered():
    image, labels = subject(shift=(3, 0, 0), bend=1)
    assert dice(subject(), (image.cropped(np.s_[:, :, :22]), labels[:, :, :22])) > 0.9


def test_a_registration_that_went_astray_is_outvoted():
    settings = plan(subject())
    pyramid = build_pyramid(subject(5, bend=1)[0], settings)
    atlas = Atlas.of(*subject(), settings)
    right = refine(pyramid, settings, atlas, place(pyramid, settings, atlas))
    astray = replace(right, offsets=right.offsets + 9)
    *others, last = atlas_weights(
        [(atlas, warp) for warp in (right, right, right, astray)], settings
    )
    assert min(others) > 0.9
    assert last < settings.min_atlas_weight

    unrelated = build_pyramid(
        Image(subject()[0].channels[:, ::-1, :, ::-1].copy() ** 2, (3, 1, 1)), settings
    )
    assert place(unrelated, settings, atlas).cost > 2 * right.cost


@pytest.mark.parametrize(
    ("key", "damage"),
    [
        ("labels", lambda labels: labels + 7),
        ("labels", lambda labels: labels * 0),
        ("descriptors_1", lambda descriptors: descriptors[:0]),
        ("descriptors_0", lambda descriptors: ~descriptors),
        ("extent_mm", lambda extent: extent * 1e6),
        ("extent_mm", lambda extent: -extent),
    ],
)
def test_a_damaged_atlas_is_refused(key, damage):
    settings = plan(subject())
    record = Atlas.of(*subject(), settings).to_record()
    Atlas.from_record(record, settings, 4)
    with pytest.raises(RecordError):
        Atlas.from_record(record | {key: damage(record[key])}, settings, 4)
