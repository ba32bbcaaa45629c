"""What a user with PyTorch and no GPU would try: a small U-Net that segments slice by slice.

unet.py train MANIFEST MODEL
unet.py predict MANIFEST MODEL DIR

It follows the 2-D recipe of nnU-Net (Isensee et al., 2021) where a CPU allows: a common pixel size,
Dice plus cross-entropy, patches that favour the foreground, spatial and
intensity augmentation, and keeping a class's largest piece if the labels have only one. It is far
narrower and trains for minutes, with Adam and batch normalisation. To make up for that, it sees the
two neighbouring slices, and each pixel's place, without which it confuses left and right.
"""

import sys
from dataclasses import dataclass
from pathlib import Path

import nibabel
import numpy as np
import torch
from peer import rows
from scipy import ndimage
from torch import nn
from torch.nn import functional

WIDTHS = (16, 32, 48, 64, 96)
PATCH, BATCH, STEPS, RATE = 96, 4, 5000, 4e-3
ON_FOREGROUND = 0.6  # the share of patches that lie around a labelled voxel

TURN = 0.3  # the SD of a patch's angle, in radians
MAX_SIDE = 160  # pixels; larger slices are shrunk, so that a patch shows most of one

Places = list[np.ndarray]
"""For each class in a scan, ``[voxel, axis]``."""


@dataclass(frozen=True)
class Scan:
    """``channels[slice, channel, x, y]`` in standard units. The slices are the thickest axis's."""

    channels: torch.Tensor
    pixel_mm: np.ndarray
    slice_axis: int
    affine: np.ndarray

    @classmethod
    def read(cls, manifest: Path, row: dict[str, str]) -> "Scan":
        names = [name for name in row if name not in ("case", "labels", "split", "subject")]
        images = [nibabel.load(manifest.parent / row[name]) for name in names]
        spacing = np.array(images[0].header.get_zooms()[:3])
        axis = int(spacing.argmax())
        volume = np.stack([np.moveaxis(i.get_fdata(dtype=np.float32), axis, 0) for i in images], 1)
        volume = volume.clip(max=np.quantile(volume, 0.995))
        volume = np.float32((volume - volume.mean()) / volume.std())
        return cls(torch.from_numpy(volume), np.delete(spacing, axis), axis, images[0].affine)

    def slab(self, index: int) -> torch.Tensor:
        """As channels, a slice and its two neighbours, and last each pixel's place in the slice."""
        near = np.clip([index - 1, index, index + 1], 0, len(self.channels) - 1)
        axes = [torch.linspace(-4, 4, side) for side in self.channels.shape[2:]]
        places = torch.stack(torch.meshgrid(axes, indexing="ij"))
        return torch.cat([self.channels[near].flatten(0, 1), places])


class UNet(nn.Module):
    def __init__(self, n_inputs: int, n_classes: int) -> None:
        super().__init__()
        self.down = nn.ModuleList(map(self._block, (n_inputs, *WIDTHS), WIDTHS))
        pairs = list(zip(WIDTHS[:0:-1], WIDTHS[-2::-1], strict=True))
        self.enlarge = nn.ModuleList(nn.ConvTranspose2d(a, b, 2, 2) for a, b in pairs)
        self.up = nn.ModuleList(self._block(2 * b, b) for _, b in pairs)
        self.last = nn.Conv2d(WIDTHS[0], n_classes, 1)
        self.last.bias.data[0] = 3  # start from background, or small classes are unlearned with it

    @staticmethod
    def _block(n_in: int, n_out: int) -> nn.Sequential:
        layers: list[nn.Module] = []
        for count in (n_in, n_out):
            layers += [nn.Conv2d(count, n_out, 3, padding=1, bias=False)]
            layers += [nn.BatchNorm2d(n_out), nn.LeakyReLU(inplace=True)]
        return nn.Sequential(*layers)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        skips, x = [], x.contiguous(memory_format=torch.channels_last)  # faster on a CPU
        for block in self.down:
            x = block(functional.max_pool2d(x, 2) if skips else x)
            skips.append(x)
        for enlarge, block, skip in zip(self.enlarge, self.up, skips[-2::-1], strict=True):
            x = block(torch.cat([enlarge(x), skip], 1))
        return self.last(x)


def draw_patch(
    scan: Scan, labels: np.ndarray, found: Places, pixel_mm: float, rng: np.random.Generator
) -> tuple[torch.Tensor, torch.Tensor]:
    """A turned, zoomed patch with another contrast, and its labels. Classes are drawn evenly."""
    anywhere = rng.random() > ON_FOREGROUND
    index, *centre = (
        rng.integers(labels.shape) if anywhere else rng.choice(found[rng.integers(len(found))])
    )
    angle = rng.normal(0, TURN)
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    offsets = np.indices((PATCH, PATCH)).T - PATCH * rng.uniform(0.3, 0.7, 2)
    places = centre + offsets @ turn * np.exp(rng.uniform(-0.3, 0.3)) * pixel_mm / scan.pixel_mm
    grid = torch.from_numpy(np.float32((2 * places + 1) / labels.shape[1:] - 1)).flip(-1)
    grid = grid.transpose(0, 1)[None]

    def read(planes: torch.Tensor, mode: str) -> torch.Tensor:
        return functional.grid_sample(planes[None], grid, mode, "border", align_corners=False)[0]

    patch, position = read(scan.slab(index), "bilinear").tensor_split([-2])
    low, span = patch.min(), patch.max() - patch.min() + 1e-6
    patch = low + span * ((patch - low) / span) ** np.exp(rng.uniform(-0.35, 0.35))
    patch = patch * rng.uniform(0.75, 1.25) + rng.uniform(0, 0.1) * torch.randn(patch.shape)
    patch = torch.cat([patch, position + 0.2 * torch.randn(2, 1, 1)])
    return patch, read(torch.from_numpy(labels[index, None]).float(), "nearest")[0].long()


def loss_of(scores: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
    shares, wanted = scores.softmax(1), torch.zeros_like(scores).scatter_(1, targets[:, None], 1)
    shared, total = ((x.sum((0, 2, 3))[1:]) for x in (shares * wanted, shares + wanted))
    return functional.cross_entropy(scores, targets) - (2 * shared / (total + 1)).mean()


def is_one_piece(mask: np.ndarray) -> bool:
    sizes = np.bincount(ndimage.label(mask)[0].ravel())[1:]
    return bool(sizes.max(initial=0) >= 0.95 * sizes.sum())


def train(manifest: Path, model: Path) -> None:
    torch.manual_seed(0)
    rng, cases = np.random.default_rng(0), rows(manifest, "train")
    scans = [Scan.read(manifest, row) for row in cases]
    stored = [
        np.moveaxis(
            np.uint8(nibabel.load(manifest.parent / row["labels"]).dataobj), s.slice_axis, 0
        )
        for row, s in zip(cases, scans, strict=True)
    ]
    values = np.unique(np.concatenate([np.unique(own) for own in stored]))
    labels = [np.searchsorted(values, own).astype(np.uint8) for own in stored]
    found = [[np.argwhere(own == k) for k in np.unique(own)[1:]] for own in labels]
    width_mm = np.median([max(s.pixel_mm * s.channels.shape[2:]) for s in scans])
    pixel_mm = float(max(np.median([s.pixel_mm for s in scans]), width_mm / MAX_SIDE))

    net = UNet(len(scans[0].slab(0)), len(values))
    optimiser = torch.optim.AdamW(net.parameters(), RATE)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, RATE, STEPS, pct_start=0.1)
    for _ in range(STEPS):
        chosen = rng.integers(len(scans), size=BATCH)
        patches = [draw_patch(scans[n], labels[n], found[n], pixel_mm, rng) for n in chosen]
        inputs, targets = map(torch.stack, zip(*patches, strict=True))
        optimiser.zero_grad()
        loss_of(net(inputs), targets).backward()
        optimiser.step()
        schedule.step()
    whole = [k for k in range(1, len(values)) if all(is_one_piece(own == k) for own in labels)]
    torch.save((net.state_dict(), values.tolist(), pixel_mm, whole), model)


@torch.inference_mode()
def predict(manifest: Path, model: Path, folder: Path) -> None:
    weights, values, pixel_mm, whole = torch.load(model)
    folder.mkdir(parents=True, exist_ok=True)
    for row in rows(manifest, "test"):
        scan = Scan.read(manifest, row)
        net = UNet(len(scan.slab(0)), len(values))
        net.eval().load_state_dict(weights)
        labels = np.stack(
            [segment_slice(net, scan, at, pixel_mm) for at in range(len(scan.channels))]
        )
        for index in whole:
            pieces, _ = ndimage.label(labels == index)
            largest = np.bincount(pieces.ravel(), minlength=2)[1:].argmax() + 1
            labels[(pieces > 0) & (pieces != largest)] = 0
        mask = np.moveaxis(np.uint8(values)[labels], 0, scan.slice_axis)
        nibabel.save(nibabel.Nifti1Image(mask, scan.affine), folder / f"{row['case']}.nii.gz")


def segment_slice(net: UNet, scan: Scan, index: int, pixel_mm: float) -> np.ndarray:
    """Overlapping patches vote, most at their centres."""
    shape = tuple(scan.channels.shape[2:])
    size = np.rint(shape * scan.pixel_mm / pixel_mm).astype(int).tolist()
    slab = functional.interpolate(scan.slab(index)[None], size, mode="bilinear")
    lacking = [max(PATCH - side, 0) for side in size]
    slab = functional.pad(slab, (0, lacking[1], 0, lacking[0]), "replicate")[0]
    starts = [
        np.linspace(0, side - PATCH, -((PATCH - side) // (PATCH // 2)) + 1).astype(int)
        for side in slab.shape[1:]
    ]
    boxes = [np.s_[:, x : x + PATCH, y : y + PATCH] for x in starts[0] for y in starts[1]]
    bell = torch.exp(-2 * torch.linspace(-2, 2, PATCH) ** 2)
    votes = torch.zeros(net.last.out_channels, *slab.shape[1:])
    for box, scores in zip(boxes, net(torch.stack([slab[box] for box in boxes])), strict=True):
        votes[box] += scores.softmax(0) * bell * bell[:, None]
    votes = (votes / votes.sum(0))[None, :, : size[0], : size[1]]
    return functional.interpolate(votes, shape, mode="bilinear")[0].argmax(0).numpy()


if __name__ == "__main__":
    {"train": train, "predict": predict}[sys.argv[1]](*map(Path, sys.argv[2:]))
