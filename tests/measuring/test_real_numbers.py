"""Is the number real?"""

import nibabel as nib
import numpy as np
import pytest
import SimpleITK as sitk

import hqrf
from tests.io.images import VOXELS, save_raw, scan_of
from tests.support.blocks import AFFINE, blocks, fat, measure, save, water, write_cases
from tests.support.two_models import change
from tests.tiny import tiny_images, write_task


def muscle(folder, **options):
    return measure(folder, **options)["a", "label_1"]


@pytest.mark.parametrize("voxel", [(-5, 5.1), (5, -4.9), (3e38, 900), (100, -1e6)])
def test_one_voxel_cannot_move_a_mean(tmp_path, voxel):
    first, second = fat(), water()
    first[4, 4, 4], second[4, 4, 4] = voxel
    write_cases(tmp_path, fat=first, water=second)
    row = muscle(tmp_path)
    assert (row["fat_fraction_mean"], row["fat_volume_ml"]) == pytest.approx((0.1, 0.432))
    assert (row["fat_fraction_voxels"], row["flags"]) == (215, "")


def test_z_scores_give_no_fat_fraction_and_say_why(tmp_path, caplog):
    write_cases(
        tmp_path, **{n: (v - v.mean()) / v.std() for n, v in (("fat", fat()), ("water", water()))}
    )
    row = muscle(tmp_path)
    assert np.isnan([row["fat_fraction_mean"], row["fat_volume_ml"]]).all()
    assert "normalised_channels" in row["flags"]
    assert "z-scoring" in caplog.text


def test_signed_noise_in_the_air_is_no_z_score(tmp_path):
    noise = np.random.default_rng(0).normal(0, 20, fat().shape) * (blocks() == 0)
    write_cases(tmp_path, fat=fat() + noise, water=water() - noise)
    assert (muscle(tmp_path)["fat_fraction_mean"], muscle(tmp_path)["flags"]) == (
        pytest.approx(0.1),
        "",
    )


@pytest.mark.parametrize("marrow", [2, 0])
def test_a_maps_scale_is_judged_in_tissue(tmp_path, marrow):
    air = np.random.default_rng(0).uniform(-100, 200, fat().shape)
    percent = np.where(blocks() > 0, blocks(10, 80), air)
    percent[:, 15:] = 90  # subcutaneous fat
    write_cases(tmp_path, pdff=percent)
    save(tmp_path / "masks/a.nii", blocks(1, marrow))
    row = muscle(tmp_path, fat_fraction_map="pdff", fat_fraction_scale=100)
    assert row["fat_fraction_mean"] == pytest.approx(0.1)
    for scale in (1, 1000):
        with pytest.raises(hqrf.DataError, match="every case failed"):
            muscle(tmp_path, fat_fraction_map="pdff", fat_fraction_scale=scale)


@pytest.mark.parametrize("is_stated", [False, True])
@pytest.mark.parametrize("ending", ["nii", "hdr", "nrrd", "mha"])
def test_a_voxel_size_that_is_not_stated_is_flagged(tmp_path, caplog, ending, is_stated):
    path, voxels = tmp_path / f"masks/a.{ending}", blocks().tobytes(order="F")
    path.parent.mkdir()
    if ending == "nrrd":
        head = "NRRD0004\ntype: uchar\ndimension: 3\nsizes: 20 18 12\nencoding: raw\n"
        path.write_bytes(
            f"{head}{'spacings: 1 1 1' * is_stated}".strip().encode() + b"\n\n" + voxels
        )
    elif ending == "mha":
        head = (
            "NDims = 3\nDimSize = 20 18 12\nElementType = MET_UCHAR\n"
            + "ElementSpacing = 1 1 1\n" * is_stated
        )
        path.write_bytes(f"{head}ElementDataFile = LOCAL\n".encode() + voxels)
    else:
        image = (nib.Nifti1Image if ending == "nii" else nib.AnalyzeImage)(blocks(), None)
        image.header.set_zooms((1, 1, 1 + is_stated))
        nib.save(image, path)
    (tmp_path / "cases.csv").write_text("case,notes\na,\n")
    assert ("no_voxel_size" in muscle(tmp_path)["flags"]) != is_stated
    assert (f"a.{ending} does not state its voxel size" in caplog.text) != is_stated


@pytest.mark.parametrize("mirrors", [True, False])
def test_a_label_that_follows_the_qform_is_read_as_drawn_or_refused(tmp_path, caplog, mirrors):
    write_cases(tmp_path)
    qform = AFFINE @ [[1 - 2 * mirrors, 0, 0, 19], [0, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    for name in ("fat", "water"):
        image = nib.load(tmp_path / f"{name}.nii", mmap=False)
        image = nib.Nifti1Image(np.asarray(image.dataobj), AFFINE)
        image.set_qform(qform, 1, update_affine=False)
        nib.save(image, tmp_path / f"{name}.nii")
    drawn = sitk.GetImageFromArray(np.ascontiguousarray(blocks().T))
    drawn.CopyInformation(sitk.ReadImage(tmp_path / "fat.nii"))
    save(tmp_path / "masks/b.nii", blocks())
    sitk.WriteImage(drawn, tmp_path / "masks/a.nii")
    assert np.allclose(nib.load(tmp_path / "masks/a.nii").affine, qform)
    means = {
        case: row["fat_fraction_mean"]
        for (case, name), row in measure(tmp_path).items()
        if name == "label_1"
    }
    assert means == pytest.approx(dict.fromkeys("b" if mirrors else "ab", 0.1))
    assert ("could be read mirrored" in caplog.text) == mirrors


def test_one_wild_voxel_does_not_move_a_model(tmp_path, models):
    def spike(volume):
        volume = np.float32(volume)
        volume[7, 7, 7] = 3e38
        return volume

    config = write_task(tmp_path)
    change(tmp_path / "s1/water.nii.gz", spike)
    clean, spiked = (hqrf.inspect(m)["out_of_bag_dice"] for m in (models["a"], hqrf.train(config)))
    assert spiked == pytest.approx(clean, abs=0.01)


def test_an_erosion_that_erodes_nothing_is_named(tmp_path, caplog):
    write_cases(tmp_path)
    assert muscle(tmp_path, erode_mm=2)["flags"] == ""
    assert muscle(tmp_path, erode_mm=1.5)["flags"] == "not_eroded"
    assert "erodes nothing in a." in caplog.text


def test_an_intercept_of_nan_is_zero(tmp_path):
    scan = scan_of(save_raw(tmp_path / "a.nii", scl_slope=2, scl_inter=np.nan))
    assert np.array_equal(scan.channels[0], 2 * VOXELS)


def test_huge_voxels_fail_before_they_are_resampled(models):
    images = {
        n: nib.Nifti1Image(i.dataobj[:20, :, :12], np.diag([100, 100, 100, 1]))
        for n, i in tiny_images(0).items()
    }
    with pytest.raises(hqrf.DataError, match="Check the header's units"):
        hqrf.load_model(models["a"]).segment(images)
