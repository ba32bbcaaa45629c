from hqrf.core.channels import dixon_channels, fat_water


def test_fat_and_water_are_found_by_their_usual_names():
    assert fat_water(["t2", "Water", "FAT"]) == (2, 1)
    assert fat_water(["t1_vibe_dixon_F", "wat"]) == (0, 1)
    assert fat_water(["inphase", "opposed"]) is None
    assert fat_water(["fat_fraction", "water"]) is None


def test_unrelated_contrasts_are_not_dixon():
    assert dixon_channels(["t1w", "in-phase", "flair", "opp", "t2w", "fatsat", "fat"]) == (1, 3, 6)
