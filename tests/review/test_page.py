import zlib

import imagecodecs
import numpy as np
import pytest

from hqrf.core.flags import Flag
from hqrf.core.geometry import Geometry
from hqrf.core.scan import Scan
from hqrf.review.covariates import Covariate
from hqrf.review.ranking import CaseSummary, worst_first
from hqrf.review.samples import random_order
from hqrf.review.slices import MOST_SLICES, draw_pictures


def order(*cases):
    return "".join(case.name for case in worst_first(cases)[0])


def draw(labels, spacing_mm=(1, 1, 1), reference=None, image=None, n_pictured=1):
    image = np.indices(labels.shape).sum(axis=0) % 2 + 9.0 * labels if image is None else image
    scan = Scan(
        "s", image[None], ("t1",), Geometry.from_affine(labels.shape, np.diag([*spacing_mm, 1]))
    )
    return draw_pictures(scan, None, labels, reference, (), n_pictured)


def unpacked(stack, packed):
    return np.frombuffer(zlib.decompress(packed), np.uint8).reshape(-1, stack.height, stack.width)


def test_right_anterior_and_superior_are_at_the_top_left():
    labels = np.zeros((40, 20, 8), np.uint8)
    labels[30:, 15:, 6:] = 1
    pictures = draw(labels, (1, 1, 20))
    start = pictures.stacks[2].places.index(pictures.layout.start[2])
    for stack, at in zip(pictures.stacks, (0, 0, start), strict=True):
        mask = unpacked(stack, stack.mask)[at]
        top, left = np.multiply(divmod(at, stack.columns), (stack.height, stack.width))
        grey = imagecodecs.webp_decode(stack.sprites[0])[top:, left:, 0]
        assert mask[0, 0] == 1 and mask.mean() == pytest.approx(1 / 16, rel=0.3)
        assert grey[0, 0] > 200 > grey[stack.height - 1, stack.width - 1]


def test_the_stack_is_of_the_slices_as_they_were_acquired():
    assert draw(np.ones((6, 6, 6), np.uint8), (4, 1, 1)).layout.axis == 0
    assert draw(np.ones((6, 6, 6), np.uint8), (1.1, 1, 1)).layout.axis == 2


@pytest.mark.parametrize("thin", [101, 102, 103])
def test_no_structure_falls_between_the_slices_of_a_long_scan(thin):
    labels = np.zeros((8, 8, 400), np.uint8)
    labels[2:6, 2:6, 50:350], labels[:2, :2, 200:240], labels[7, 7, thin] = 1, 2, 3
    labels[6, 6, 200:240] = 4
    stack = draw(labels).stacks[2]
    assert MOST_SLICES <= len(stack.places) <= MOST_SLICES + 1 and thin in stack.places
    assert 20 < stack.places[0] < 50 and 350 <= stack.places[-1] < 380


def test_a_missed_structure_is_in_view_in_every_plane():
    reference = np.zeros((20, 20, 60), np.uint8)
    reference[2:6, 2:6, 2:6] = 1
    for stack in draw(0 * reference, reference=reference).stacks:
        assert unpacked(stack, stack.reference).any() and not unpacked(stack, stack.mask).any()


def test_air_is_cropped_but_no_stray_voxel_of_the_mask():
    image, labels = np.zeros((100, 100, 2)), np.zeros((100, 100, 2), np.uint8)
    image[40:60, 40:60], labels[90, 50, 0] = 1, 1
    assert draw(labels, image=image).layout.box == ((36, 95), (36, 64), (0, 2))


def test_many_pictured_cases_are_coarser():
    labels = np.ones((600, 300, 2), np.uint8)
    assert [draw(labels, n_pictured=n).stacks[2].width for n in (1, 10**5)] == [512, 160]


def test_a_single_blank_slice_with_an_empty_mask_is_drawn():
    pictures = draw(np.zeros((8, 8, 1), np.uint8), (100, 100, 1), image=np.zeros((8, 8, 1)))
    assert [stack.height for stack in pictures.stacks] == [1, 1, 8]


def test_cases_are_ranked_by_the_best_evidence():
    flag = (Flag("cut_off", ""),)
    assert (
        order(CaseSummary("a", (1,), flags=flag, dice=(0.9,)), CaseSummary("b", (1,), dice=(0.2,)))
        == "ba"
    )
    assert (
        order(
            CaseSummary("a", (1,), (0.8,)),
            CaseSummary("b", (1,), (0.6,)),
            CaseSummary("c", (1,), (0.9,), flag),
        )
        == "cba"
    )
    assert order(*map(CaseSummary, "abcd", [(10,), (11,), (0,), (30,)]))[:2] == "cd"


def test_the_sample_is_even_and_depends_on_the_model_and_the_names_alone():
    names = [f"s{i:04}" for i in range(2000)]
    sample = random_order(names, "model")[:400]
    assert random_order(names[::-1], "model")[:400] == sample
    assert np.bincount([int(name[1:]) // 500 for name in sample]).min() > 75
    assert random_order(names, "another")[:400] != sample


@pytest.mark.parametrize(
    ("heading", "cells", "is_quantity"),
    [
        ("age", [*range(40, 60), "NA"], True),
        ("age", [*range(40, 70)] * 50, True),
        ("z", [f"{n / 7:.2f}" for n in range(-8, 8)] * 9, True),
        ("grade", range(5), False),
        ("Site", range(101, 141), False),
        ("scan_id", range(101, 141), False),
        ("place", [*range(101, 116)] * 3, False),
        ("place", [f"{n:02}" for n in range(40)], False),
    ],
)
def test_codes_are_told_from_quantities(heading, cells, is_quantity):
    read = Covariate.of(heading, list(map(str, cells)))
    assert read.numbers and read.is_quantity == is_quantity


def test_a_column_of_words_keeps_its_none():
    assert Covariate.of("treatment", ["none", "steroids", "2"]) == Covariate(
        ["none", "steroids", "2"]
    )


@pytest.mark.parametrize(
    ("cells", "ascending"),
    [
        (["1,200", "950", "12,000.5", "unknown"], ["950", "1,200", "12,000.5"]),
        (["1,200", "0,95", "1.100,5"], ["0,95", "1,200", "1.100,5"]),
        (["5", "<5", "> 90", "90", "4"], ["4", "<5", "5", "90", "> 90"]),
        (["1 200", "−3", "950"], ["−3", "950", "1 200"]),
    ],
)
def test_numbers_are_read_as_a_person_would(cells, ascending):
    read = Covariate.of("x", cells)
    pairs = zip(read.numbers, read.cells, strict=True)
    assert [cell for _, cell in sorted(pair for pair in pairs if pair[0])] == ascending


def test_equal_values_form_one_group():
    assert Covariate.of("tesla", ["3.0", "3", "3", "1.5"]).cells == ["3", "3", "3", "1.5"]
    assert Covariate.of("site", ["bonn", "Bonn", "Bonn", "Köln"]).cells == [*["Bonn"] * 3, "Köln"]
