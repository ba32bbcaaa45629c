"""A small study of two rods, and its workbench with or without a server."""

import asyncio
import threading
from contextlib import contextmanager, suppress
from dataclasses import dataclass

import msgspec
import nibabel as nib
import numpy as np
from tornado.netutil import bind_sockets

import hqrf
from hqrf.workbench.requests import Workbench, answerer
from hqrf.workbench.server import serve
from hqrf.workbench.study import Study
from tests.support.cohort import save

SHAPE = (48, 40, 9)
AFFINE = np.diag([2.0, 2.0, 6.0, 1.0])
VOXEL_ML = 0.024
TOKEN = "0123456789abcdef"
CLASSES = "classes: {1: muscle, 2: marrow}  # ours\n"
QUICK = "cascade: {trees: 3, depth: 3, cells_mm: [4, 2], samples: 1000, copies: 0, atlases: 0}\n"


def centres(number):
    """Of the muscle and the marrow in the case of this number, with their radii."""
    return {1: (15 + number % 4, 20, 8), 2: (34, 18 + number, 5)}


def rods(number=0):
    x, y, _ = np.indices(SHAPE)
    return sum(v * (np.hypot(x - a, y - b) < r) for v, (a, b, r) in centres(number).items())


@dataclass
class Rods:
    root: object

    @classmethod
    def write(cls, root, count=1, config=CLASSES):
        lines = ["case,fat,water"]
        for number in range(count):
            noise = np.random.default_rng(number).uniform(0, 30, (2, *SHAPE))
            for name, levels, own in zip(
                ("fat", "water"), ([500, 90, 900], [400, 810, 100]), noise, strict=True
            ):
                save(
                    root / f"s{number}/{name}.nii",
                    np.float32(np.choose(rods(number), levels) + own),
                    AFFINE,
                )
            lines.append(f"s{number},s{number}/fat.nii,s{number}/water.nii")
        (root / "cases.csv").write_text("\n".join(lines) + "\n")
        (root / "config.yaml").write_text(f"# My study\ndata: cases.csv\n{config}{QUICK}")
        return cls(root)

    @property
    def config(self):
        return self.root / "config.yaml"

    @property
    def manifest(self):
        return self.root / "cases.csv"

    @property
    def masks(self):
        return self.root / "masks"

    def mask(self, case="s0"):
        return np.asarray(nib.load(self.masks / f"{case}.nii.gz").dataobj)

    def save_mask(self, labels, case="s0"):
        save(self.masks / f"{case}.nii.gz", labels.astype(np.uint8), AFFINE)

    def rows(self, **options):
        found = hqrf.measure(self.masks, self.manifest, self.root / "t.csv", jobs=1, **options)
        return {(row["case"], row["name"]): row for row in found.rows}


def areas(labels, values=None):
    """An axial slice [x, y] as the page sends it."""
    pixels = labels[::-1, ::-1].T.ravel()
    values = set(np.unique(pixels).tolist()) - {0} if values is None else values
    return [
        {"value": v, "runs": [[int(at), 1] for at in np.flatnonzero(pixels == v)]} for v in values
    ]


class Page:
    """Makes the page's requests, without a browser or a server."""

    def __init__(self, study, case="s0"):
        self.workbench, self.study, self.case = Workbench(Study(study.config)), study, case

    def ask(self, request, **body):
        found = answerer(self.workbench, request)(msgspec.json.encode(body))
        return found if isinstance(found, bytes) else msgspec.to_builtins(found)

    def on_case(self, name, **body):
        return self.ask(name, case=self.case, **body)

    def paint(self, place, pixels, value=1, kind="paint"):
        (area,) = areas(pixels.astype(int))
        edit = {"kind": kind, "axis": 2, "place": place, "areas": [area | {"value": value}]}
        return self.on_case("edit", edit=edit)

    def confirm(self, place, seen=None, waits=True, **edit):
        seen = self.study.mask(self.case)[..., place] if seen is None else seen
        self.on_case(
            "edit",
            edit={"kind": "confirm", "axis": 2, "place": place, "areas": areas(seen), **edit},
        )
        return self.wait() if waits else None

    def draw(self, places, number=0, values=(1, 2)):
        """Outline the rods on some slices, and confirm each."""
        for place in places:
            for value in values:
                self.paint(place, rods(number)[..., place] == value, value)
            self.confirm(place)

    def wait(self):
        while (state := self.on_case("mask"))["isEstimating"]:
            threading.Event().wait(0.01)
        return state

    def go_back(self, number):
        return self.on_case("restore", number=number, step=self.on_case("mask")["step"])


@contextmanager
def serving(config, port=0, token=TOKEN):
    """A server on a thread of this process. Yields its address, without the token."""
    study, sockets, loop = Study(config), bind_sockets(port, "127.0.0.1"), asyncio.new_event_loop()
    task = loop.create_task(serve(study, sockets, token))

    def run():
        with suppress(asyncio.CancelledError):
            loop.run_until_complete(task)
        loop.close()

    (thread := threading.Thread(target=run)).start()
    try:
        yield f"http://127.0.0.1:{sockets[0].getsockname()[1]}/"
    finally:
        loop.call_soon_threadsafe(task.cancel)
        thread.join()
