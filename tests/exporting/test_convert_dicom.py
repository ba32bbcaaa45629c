"""DICOM segmentations, read back frame by frame against the pixels that they refer to."""

import itertools
import shutil
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
import pydicom
import pytest
from pydicom.datadict import dictionary_VR
from pydicom.dataelem import RawDataElement
from pydicom.tag import Tag

import hqrf
from hqrf.exporting.segment_codes import coded
from hqrf.study.config.config_file import ClassCode, read_config, write_config
from tests.io.dicom import Stack, classic, dixon, enhanced, save
from tests.support.legs import STORAGES
from tests.support.two_models import change, contents

NAMES = {1: "Rückenstrecker", 7: "psoas\\" + "long " * 20 + "name"}
LABELS = np.zeros((13, 10, 20), np.uint8)
LABELS[2:6, 1:4, 2:16], LABELS[8:12, 5:9, 8:14] = 1, 7
AFFINE = nib.affines.from_matvec(np.diag([2.0, 3.0, 5.0]), [-10.5, 4, 30])


def images(seed=0):
    """Fat and water, in which the thousands of each pixel are its label."""
    noise = np.random.default_rng(seed).integers(100, 400, (2, *LABELS.shape))
    return 1000 * LABELS.astype(int) + noise


def stored(volume, storage):
    order, tilt = STORAGES[storage]
    turn = nib.orientations.ornt_transform(*map(nib.orientations.axcodes2ornt, ("RAS", order)))
    image = nib.Nifti1Image(volume.astype(np.int16), AFFINE).as_reoriented(turn)
    return np.asarray(image.dataobj), tilt @ image.affine


def station(start, stop, first, gain=1, shift=0):
    affine = AFFINE @ nib.affines.from_matvec(np.eye(3), [0, 0, start + shift])
    return dixon(*images()[..., start:stop] * gain, affine, first)


@dataclass
class Site:
    root: Path

    def export(self, *groups, name="export"):
        save(self.root / name, *groups)
        return self

    def segment(self, labels=LABELS):
        """Import, and give each case these labels, whose axes run towards R, A, S."""
        result = hqrf.import_scans(self.root / "export", self.root / "cohort")
        (self.root / "masks").mkdir()
        for case in result.cases:
            water = nib.load(self.root / "cohort" / case / "water.nii.gz")
            image = nib.Nifti1Image(labels, nib.as_closest_canonical(water).affine)
            nib.save(image, self.root / "masks" / f"{case}.nii.gz")
        config = f"data: cohort/cases.csv\nclasses: {{1: {NAMES[1]}, 7: '{NAMES[7]}'}}"
        (self.root / "config.yaml").write_text(config, "utf-8")
        return self

    def convert(self, source="export", output="out", **options):
        paths = (self.root / name for name in ("masks", "cohort/cases.csv", output))
        options |= {"source": self.root / source, "config": self.root / "config.yaml"}
        return hqrf.convert(*paths, to="dicom-seg", **options)

    def voxels(self, path, source="export", gain=1):
        """The voxels of each segment, which must be those of its class in the source's frames."""
        files = {d.SOPInstanceUID: d for d in map(pydicom.dcmread, (self.root / source).iterdir())}
        found = pydicom.dcmread(path)
        values = {
            s.SegmentNumber: 7 if "psoas" in s.SegmentLabel else 1 for s in found.SegmentSequence
        }
        counts, shared = dict.fromkeys(values.values(), 0), found.SharedFunctionalGroupsSequence[0]
        for groups, frame in zip(
            found.PerFrameFunctionalGroupsSequence, found.pixel_array, strict=True
        ):
            (segment,) = (
                groups.get("SegmentIdentificationSequence") or shared.SegmentIdentificationSequence
            )
            (reference,) = groups.DerivationImageSequence[0].SourceImageSequence
            file = place = files[reference.ReferencedSOPInstanceUID]
            pixels, value = file.pixel_array, values[segment.ReferencedSegmentNumber]
            if number := reference.get("ReferencedFrameNumber"):
                pixels = pixels[number - 1]
                place = file.PerFrameFunctionalGroupsSequence[number - 1].PlanePositionSequence[0]
            assert np.array_equal(frame, pixels // (1000 * gain) == value)
            assert (
                groups.PlanePositionSequence[0].ImagePositionPatient == place.ImagePositionPatient
            )
            assert reference.ReferencedSOPClassUID == file.SOPClassUID
            assert found.ReferencedSeriesSequence[0].SeriesInstanceUID == file.SeriesInstanceUID
            assert (found.StudyInstanceUID, found.PatientID) == (
                file.StudyInstanceUID,
                file.PatientID,
            )
            counts[value] += int(frame.sum())
        return counts


def counts(labels=LABELS):
    return {value: int((labels == value).sum()) for value in NAMES}


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


@pytest.mark.parametrize("storage", STORAGES)
def test_each_series_gets_its_segmentation(site, storage, caplog):
    (fat, affine), (water, _) = (stored(image, storage) for image in images())
    other = classic(Stack(stored(images(1)[0], storage)[0], {"SeriesDescription": "t2"}, affine), 9)
    site.export(dixon(fat, water, affine), other).segment()
    before = contents(site.root / "cohort"), contents(site.root / "masks")
    files = site.convert().files["P1"]
    assert [path.name for path in files] == ["series_1.dcm", "series_2.dcm"]
    assert [site.voxels(path) for path in files] == [counts()] * 2
    assert (contents(site.root / "cohort"), contents(site.root / "masks")) == before
    assert "patients' names and IDs" in caplog.text


def test_names_are_kept_and_uids_follow_the_content(site):
    slices = dixon(*images(), AFFINE)
    for one in slices:
        one.SpecificCharacterSet, one.PatientName = "ISO_IR 100", "Müller^Jörg"
    site.export(slices).segment()
    (site.root / "qc.csv").write_text(f"case,name,verdict\nP1,{NAMES[1]},reject", "utf-8")
    runs = ({}, {"output": "again"}, {"output": "judged", "qc": site.root / "qc.csv"})
    paths = [site.convert(**options).files["P1"][0] for options in runs]
    first, again, judged = map(pydicom.dcmread, paths)
    assert first.SOPInstanceUID == again.SOPInstanceUID != judged.SOPInstanceUID
    assert first.PatientName == "Müller^Jörg"
    labels = [segment.SegmentLabel for segment in first.SegmentSequence]
    assert labels == [NAMES[1], NAMES[7].replace("\\", " ")[:64]]
    assert site.voxels(paths[2]) == {7: counts()[7]}


def test_a_file_with_all_frames_is_referred_to_by_frame(site):
    kinds = zip(images(), ("FAT", "WATER"), strict=True)
    stacks = [Stack(image, {"FrameType": ["DERIVED", kind]}, AFFINE) for image, kind in kinds]
    order = np.random.default_rng(0).permutation(40).tolist()
    (path,) = site.export(enhanced(stacks, order)).segment().convert().files["P1"]
    assert site.voxels(path) == counts()


@pytest.mark.parametrize("has_records", [True, False])
def test_joined_stations_are_taken_apart_again(site, has_records):
    site.export(station(0, 10, 1), station(6, 18, 3, gain=2), station(17, 20, 5)).segment()
    if not has_records:
        shutil.rmtree(site.root / "cohort/.import")
    files = sorted(site.convert().files["P1"])
    found = [site.voxels(path, gain=2 if at in (2, 3) else 1) for at, path in enumerate(files)]
    parts = (LABELS[..., :10], LABELS[..., 6:18], LABELS[..., 17:])
    assert found == [counts(part) for part in parts for _ in range(2)]


def test_a_station_between_the_voxels_gets_the_nearest_labels(site):
    site.export(station(0, 12, 1), station(9, 20, 3, shift=0.1)).segment()
    files = sorted(site.convert().files["P1"])
    assert site.voxels(files[2]) == counts(LABELS[..., 9:]) and len(files) == 4


@pytest.mark.parametrize(
    "fault", ["another scan", "one channel", "moved", "a station less", "a station of another"]
)
def test_a_source_that_does_not_match_is_refused(site, fault):
    own = dixon(*images(), AFFINE)
    lower, upper = station(0, 12, 1), station(9, 20, 3)
    imported, wrong = {
        "another scan": (own, dixon(*images(1), AFFINE)),
        "one channel": (own, dixon(images()[0], images(1)[1], AFFINE)),
        "moved": (own, station(0, 20, 1, shift=1)),
        "a station less": (lower + upper, lower),
        "a station of another": (
            lower + upper,
            lower
            + dixon(*images(1)[..., 9:], AFFINE @ nib.affines.from_matvec(np.eye(3), [0, 0, 9]), 3),
        ),
    }[fault]
    result = site.export(imported).segment().export(wrong, name="wrong").convert("wrong")
    assert "does not match" in result.failures["P1"] and not list(site.root.rglob("*.dcm"))


def test_a_case_is_found_by_its_voxels_under_any_id(site):
    site.export(*(dixon(*images(at), AFFINE, patient=f"P{at}") for at in (1, 2))).segment()
    site.export(
        *(dixon(*images(at), AFFINE, patient=f"real{3 - at}") for at in (1, 2)), name="pacs"
    )
    files = site.convert("pacs").files
    assert [pydicom.dcmread(files[case][0]).PatientID for case in files] == ["real2", "real1"]
    site.export(dixon(*images(1), AFFINE, patient="copy"), name="pacs")
    result = site.convert("pacs")
    assert list(result.files) == ["P2"] and "two studies" in result.failures["P1"]


def test_a_study_goes_to_the_case_that_was_imported_from_it(site):
    first, second = (dixon(*images(), AFFINE, patient=name) for name in ("P1", "P2"))
    site.export(first, second).segment().export(second, name="part")
    shutil.make_archive(site.root / "part", "zip", site.root / "part")
    result = site.convert("part.zip")
    assert (list(result.files), list(result.failures)) == (["P2"], ["P1"])


def converted(site, **tags):
    """The first segmentation of a source with these elements, which need not be valid."""
    slices = dixon(*images(), AFFINE)
    for one, (keyword, text) in itertools.product(slices, tags.items()):
        tag, value = Tag(keyword), text.encode() + b" " * (len(text) % 2)
        one[tag] = RawDataElement(tag, dictionary_VR(tag), len(value), value, 0, False, True)
        one.set_original_encoding(False, True, one._character_set)
    result = site.export(slices).segment().convert()
    assert not result.failures
    return pydicom.dcmread(result.files["P1"][0])


def test_values_that_the_standard_forbids_are_left_out(site):
    odd = {"PatientSex": "U", "PatientBirthDate": "00000000", "StudyTime": "25:61"}
    found = converted(site, **odd, PatientWeight="70,5", StudyID="7")
    assert not any(map(found.get, odd)) and (found.StudyID, found.StudyDate) == ("7", "20240131")
    assert found.LossyImageCompression == "00"


@pytest.mark.parametrize("tags", [{"LossyImageCompression": "01"}, {"ImageType": "JP2K LOSSY"}])
def test_the_loss_of_a_source_is_passed_on(site, tags):
    found = converted(site, **tags, LossyImageCompressionRatio="6")
    assert (found.LossyImageCompression, found.LossyImageCompressionRatio) == ("01", 6)


def test_the_same_images_of_another_patient_get_other_uids(site):
    site.export(slices := dixon(*images(), AFFINE)).segment()
    for one in slices:
        one.PatientID, one.StudyInstanceUID = "X9", "1.2.3"
    site.export(slices, name="copy")
    one, other = (pydicom.dcmread(site.convert(s).files["P1"][0]) for s in ("export", "copy"))
    assert one.SOPInstanceUID != other.SOPInstanceUID
    assert one.SeriesInstanceUID != other.SeriesInstanceUID


@pytest.mark.parametrize(
    ("name", "stated", "expected"),
    [
        ("kidney_left", {}, ["Anatomical Structure", "64033007", "Kidney", "Left"]),
        ("Left ventricle", {}, ["Anatomical Structure", "87878005", "Left ventricle", None]),
        ("cyst", {}, ["Morphologically Abnormal Structure", "367643001", "Cyst", None]),
        ("right thing", {}, ["Tissue", "85756007", "Tissue", "Right"]),
        ("x", {"code": "7", "scheme": "99A"}, ["Anatomical Structure", "7", "x", None]),
    ],
)
def test_a_class_is_coded_by_its_name(name, stated, expected):
    category, kind, side = coded(name, {name.upper(): ClassCode(**stated)})
    assert [category.meaning, kind.value, kind.meaning, side and side.meaning] == expected


def test_codes_come_from_the_config(site):
    config = site.export(dixon(*images(), AFFINE)).segment().root / "config.yaml"
    plain = config.read_text("utf-8")
    config.write_text(f"{plain}\ncodes: {{{NAMES[1]}: {{code: 64033007, side: Right}}}}", "utf-8")
    write_config(site.root / "again.yaml", read_config(config))
    assert read_config(site.root / "again.yaml").codes == read_config(config).codes
    segment = pydicom.dcmread(site.convert().files["P1"][0]).SegmentSequence[0]
    (kind,) = segment.SegmentedPropertyTypeCodeSequence
    (side,) = kind.SegmentedPropertyTypeModifierCodeSequence
    assert (kind.CodeValue, kind.CodeMeaning, side.CodeValue) == ("64033007", "Kidney", "24028007")
    config.write_text(f"{plain}\ncodes: {{livre: 10200004}}", "utf-8")
    with pytest.raises(hqrf.ConfigError, match="'livre', which is no class"):
        site.convert()


def authors(site, **options):
    segments = pydicom.dcmread(site.convert(**options).files["P1"][0]).SegmentSequence
    is_ai = "SegmentationAlgorithmIdentificationSequence"
    return [(s.SegmentAlgorithmType, s.get("SegmentAlgorithmName"), is_ai in s) for s in segments]


def test_only_a_models_work_is_called_artificial_intelligence(site):
    site.export(dixon(*images(), AFFINE)).segment()
    assert authors(site) == [("SEMIAUTOMATIC", "unknown", False)] * 2
    shutil.move(site.root / "masks/P1.nii.gz", site.root / "cohort/P1/labels.nii.gz")
    hqrf.init(site.root / "cohort", site.root / "config.yaml", update=True)
    config = site.root / "config.yaml"
    names = config.read_text("utf-8")
    config.write_text(
        f"{names}\ncascade: {{atlases: 0, trees: 5, copies: 0, cells_mm: [2]}}", "utf-8"
    )
    hqrf.predict(hqrf.train(config, jobs=1), site.root / "cohort/cases.csv", site.root / "masks")
    assert authors(site) == [("AUTOMATIC", "hqrf", True)] * 2
    archive = shutil.copytree(site.root / "export", site.root / "archive")
    shutil.copytree(site.root / "out", archive / "segs")
    result = hqrf.import_scans(archive, site.root / "again")
    assert "a model of hqrf's made them" in result.skipped["P1"][0]
    config.write_text(names.replace("}", ", 9: new}"), "utf-8")
    is_redrawn = (LABELS == 7) & (np.arange(20) == 9)
    change(site.root / "masks/P1.nii.gz", lambda own: np.where(is_redrawn, 9, own))
    assert authors(site) == [
        ("AUTOMATIC", "hqrf", True),
        ("SEMIAUTOMATIC", "hqrf", True),
        ("MANUAL", None, False),
    ]
    assert authors(site, use_labels=True) == [("MANUAL", None, False)] * 2


def test_converted_masks_are_not_taken_for_labels(site):
    site.export(dixon(*images(), AFFINE)).segment().convert(output="cohort/segs")
    hqrf.init(site.root / "cohort", site.root / "config.yaml", update=True)
    assert "segs" not in (site.root / "cohort/cases.csv").read_text()


@pytest.mark.parametrize("source", ["export", "export/DICOMDIR"])
def test_an_output_within_the_export_is_refused(tmp_path, source):
    site = Site(tmp_path).export(station(0, 20, 5)).segment()
    with pytest.raises(hqrf.ConfigError, match="which is an input"):
        site.convert(source, "export/segmentations")
    assert not (tmp_path / "export" / "segmentations").exists()
