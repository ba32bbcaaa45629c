import pytest

from hqrf.core.channels import dixon_channels, fat_water, find_channel


def test_fat_and_water_are_found_by_their_usual_names():
    assert fat_water(["t2", "Water", "FAT"]) == (2, 1)
    assert fat_water(["t1_vibe_dixon_F", "wat"]) == (0, 1)
    assert fat_water(["inphase", "opposed"]) is None
    assert fat_water(["fat_fraction", "water"]) is None


def test_unrelated_contrasts_are_not_dixon():
    assert dixon_channels(["t1w", "in-phase", "flair", "opp", "t2w", "fatsat", "fat"]) == (1, 3, 6)


@pytest.mark.parametrize(
    ("names", "pair", "joint"),
    [
        (["t1_fat", "t1_water"], (0, 1), (0, 1)),
        (["T1W_water", "t2_fat", "t1w_fat", "t1_opp"], (2, 0), (0, 2, 3)),
        (["t1_water", "t2_fat"], None, (0,)),
        (["t1_fat", "t1_water", "t2_fat", "t2_water"], None, (0, 1)),
        (["t2_fat", "t2_water", "fat", "water"], (2, 3), (2, 3)),
        (["t2_fat_sat", "water", "fat_fraction", "t1w", "in_vivo"], None, (1,)),
    ],
)
def test_a_pair_is_of_one_acquisition(names, pair, joint):
    assert (fat_water(names), dixon_channels(names)) == (pair, joint)


@pytest.mark.parametrize(
    ("wanted", "name"),
    [
        ("fat", "fat_percent"),
        ("fat", "visceral_fat"),
        ("fat_1", "fat_2"),
        ("water", "T2_w"),
        ("opposed", "post_op"),
    ],
)
def test_a_name_that_only_holds_a_roles_word_is_another_image(wanted, name):
    assert find_channel(wanted, [name]) is None
    assert fat_water([name, "water" if wanted == "fat" else "fat"]) is None
