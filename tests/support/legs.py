"""Two tapering legs, given as functions of place, so that any pose and grid has a known answer."""

from dataclasses import dataclass, field

import nibabel as nib
import numpy as np
from scipy.spatial.transform import Rotation

import hqrf
from tests.support.cohort import save

SPACING = (3.0, 3.0, 10.0)
NAMES = {1: "vastus", 2: "femur", 3: "biceps"}
TILT = nib.affines.from_matvec(Rotation.from_euler("xyz", (9, -11, 14), True).as_matrix())
STORAGES = {
    "RAS": ("RAS", np.eye(4)),
    "LPS": ("LPS", np.eye(4)),
    "IAL": ("IAL", np.eye(4)),
    "tilted": ("PSL", TILT),
}


@dataclass(frozen=True)
class Pose:
    """A leg's place in mm, and its turns about the three axes in degrees."""

    place: tuple
    turns: tuple = (0, 0, 0)


POSES = {"left": Pose((-80, 0, 0)), "right": Pose((80, 0, 20))}


def leg(x, y, z, vessels):
    """Labels, fat fractions and signal. The femur spans 180 mm, and the biceps 60."""
    width = 1 + z / 700
    x, y = x / width, y / width
    radius, labels = np.hypot(x, y), np.zeros(x.shape, np.uint8)
    labels[np.hypot(x - 8, y - 24) < 15 + z / 25] = 1
    labels[(np.hypot(x, y + 4) < 9) & (abs(z) < 90)] = 2
    labels[(np.hypot(x + 12, y + 27) < 11) & (abs(z) < 30)] = 3
    fractions = np.where(radius < 46, 0.05, 0.9)
    for across, front, slope, period in np.random.default_rng(vessels).uniform(-1, 1, (7, 4)):
        gap = np.hypot(
            x - 35 * across - slope * z / 5, y - 35 * front - 9 * np.sin(period * z / 20)
        )
        fractions = np.maximum(fractions, 0.8 * np.exp(-((gap / 6) ** 2)))
    fractions = np.choose(labels, [fractions, 0.2 + z / 1000, 0.95, 0.4])
    return labels, fractions, 1000.0 * (radius < 56)


def legs(slices=range(-13, 13), poses=POSES, vessels=0):
    """The labels and the images of these slices, of which number 0 spans 0 to 10 mm."""
    places = np.meshgrid(
        np.arange(-163.5, 165, 3),
        np.arange(-79.5, 80, 3),
        np.array(slices) * 10.0 + 5,
        indexing="ij",
    )
    labels, fat, water = 0, 0, 0
    for side, pose in poses.items():
        turn = Rotation.from_euler("xyz", pose.turns, True).as_matrix()
        x, y, z = np.moveaxis((np.stack(places, axis=-1) - pose.place) @ turn, -1, 0)
        own, fractions, signal = leg(x if side == "right" else -x, y, z, vessels)
        labels, fat, water = (
            labels + own,
            fat + signal * fractions,
            water + signal * (1 - fractions),
        )
    return labels, {"fat": fat, "water": water}


@dataclass
class Visits:
    root: object
    storage: str = "RAS"
    lines: list = field(default_factory=lambda: ["case,fat,water,labels,subject"])

    def store(self, name, volume, storage=None):
        order, tilt = STORAGES[storage or self.storage]
        turn = nib.orientations.ornt_transform(*map(nib.orientations.axcodes2ornt, ("RAS", order)))
        image = nib.Nifti1Image(volume, np.diag([*SPACING, 1])).as_reoriented(turn)
        save(self.root / name, np.asarray(image.dataobj), tilt @ image.affine)

    def add(self, case, labels, images, subject="", storage=None, reference=None):
        self.store(f"masks/{case}.nii", labels, storage)
        self.store(f"{case}/labels.nii", labels if reference is None else reference, storage)
        for name, volume in images.items():
            self.store(f"{case}/{name}.nii", volume.astype(np.float32), storage)
        self.lines.append(f"{case},{case}/fat.nii,{case}/water.nii,{case}/labels.nii,{subject}")
        (self.root / "cases.csv").write_text("\n".join(self.lines))
        (self.root / "config.yaml").write_text(f"data: cases.csv\nclasses: {NAMES}\n")
        return self

    def run(self, command, *arguments, **options):
        files = (self.root / "masks", self.root / "cases.csv")
        result = command(*files, *arguments, config=self.root / "config.yaml", **options)
        assert not result.failures
        return result

    def measure(self, name="vastus", **options):
        rows = self.run(hqrf.measure, self.root / "table.csv", **options).rows
        return [row for row in rows if row["name"] == name]


def cells(rows, *columns):
    return [row[column] for row in rows for column in columns]
