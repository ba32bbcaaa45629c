"""`hqrf import` against dcm2niix, with tenfold studies, and on real scans cut into stations."""

import shutil
from collections.abc import Callable
from pathlib import Path

import harness
import numpy as np
from harness import hqrf, print_header, print_row

COPIES, REPEATS = 20, 2
GAINS, OVERLAP = (10, 25, 6), 4  # large, so that rounding to 16 bits loses nothing
REAL = {  # the two echoes of a field map stand in for fat and water
    "ge_dual_echo": (),
    "philips_classic_two_echoes": ("--role", "fat=2001.1", "--role", "water=2001.3"),
    "philips_enhanced_two_echoes": ("--role", "fat=2001.2", "--role", "water=2001.4"),
}


def in_child(function: str, *arguments: object) -> None:
    """A child's peak memory starts from its parent's, so this process stays small."""
    here = str(Path(__file__).parent)
    code = (
        f"import sys; sys.path.append({here!r}); import imports; imports.{function}(*sys.argv[1:])"
    )
    harness.run("-c", code, *arguments)


def copy_studies(source: str, folder: str) -> None:
    """Identifiers are replaced in the bytes, so that the files stay as the scanner wrote them."""
    import pydicom

    for file in Path(source).iterdir():
        header, data = pydicom.dcmread(file, stop_before_pixels=True), file.read_bytes()
        for number in range(COPIES):
            own = data
            for old in (header.PatientID, header.StudyInstanceUID, header.SeriesInstanceUID):
                own = own.replace(old.encode(), f"{old[:-3]}{number + 100}".encode())
            Path(folder, str(number)).mkdir(parents=True, exist_ok=True)
            Path(folder, str(number), file.name).write_bytes(own)


def write_phantoms(folder: str, count: str, *shape: str) -> None:
    from hqrf.phantom import make_phantom
    from hqrf.phantom.stations import write_stations

    phantom = make_phantom(0, tuple(map(int, shape)))
    volumes = {"fat": phantom.fat, "water": phantom.water}
    write_stations(Path(folder, "0"), "P0000", volumes, phantom.affine, (1, 2, 0.6), OVERLAP)
    files = {file.name: file.read_bytes() for file in Path(folder, "0").iterdir()}
    for number in range(1, int(count)):
        Path(folder, str(number)).mkdir()
        for name, data in files.items():
            Path(folder, str(number), name).write_bytes(data.replace(b"P0000", b"P%04d" % number))


def imported(source: Path, *flags: str, cores: int | None = 1) -> harness.Cost:
    shutil.rmtree(source.with_name("cohort"), ignore_errors=True)
    return hqrf("import", source, "-o", source.with_name("cohort"), *flags, cores=cores)


def converted(source: Path, packing: str) -> harness.Cost:
    """Study by study, as it would otherwise merge the copies' series."""
    target = source.with_name("converted")
    shutil.rmtree(target, ignore_errors=True)
    target.mkdir()
    code = (
        "import dcm2niix, pathlib, subprocess, sys\n"
        "for study in pathlib.Path(sys.argv[1]).iterdir():\n"
        "    subprocess.check_call([dcm2niix.bin, '-z', sys.argv[2], '-o', sys.argv[3], study])"
    )
    return harness.run("-c", code, source, packing, target, cores=1)


def cheapest(measure: Callable[..., harness.Cost], *arguments: object) -> harness.Cost:
    """The run of least CPU time, after one that fills the caches of files and of bytecode."""
    measure(*arguments)
    return min((measure(*arguments) for _ in range(REPEATS)), key=lambda cost: cost.core_seconds)


def cpu_time_and_memory(cost: harness.Cost) -> str:
    return f"{cost.core_seconds:.1f} s, {cost.peak_gb:.2f} GB"


def speed(data: Path, folder: Path) -> None:
    titles = ("hqrf", "dcm2niix `-z y`", "Ratio", "Ratio to `-z n`")
    print_header(f"{COPIES} studies, CPU time", *titles)
    for name, flags in (*REAL.items(), ("phantom, three stations", ())):
        source = folder / "export"
        shutil.rmtree(source, ignore_errors=True)
        if name in REAL:
            in_child("copy_studies", data / "formats/dicom" / name, source)
        else:
            in_child("write_phantoms", source, COPIES, 224, 174, 144)
        ours = cheapest(imported, source, *flags)
        packed, plain = (cheapest(converted, source, z).core_seconds for z in "yn")
        ratios = (f"{ours.core_seconds / other:.2f}×" for other in (packed, plain))
        print_row([name, cpu_time_and_memory(ours), f"{packed:.1f} s", *ratios])


def scaling(folder: Path) -> None:
    costs = []
    for count in (2000, 200):
        shutil.rmtree(folder / "export")
        in_child("write_phantoms", folder / "export", count, 24, 24, 22)
        costs.append(imported(folder / "export"))
    many, few = costs
    print_header("Tiny studies of 60 files", "2,000", "200", "CPU time ratio", "Memory ratio")
    ratios = many.core_seconds / few.core_seconds, many.peak_gb / few.peak_gb
    print_row(
        ["`import`", *map(cpu_time_and_memory, costs), *(f"{ratio:.2f}×" for ratio in ratios)]
    )


def stations(data: Path, folder: Path) -> None:
    from hqrf.io.images.volumes import read_scan
    from hqrf.phantom.stations import write_stations
    from hqrf.study.cohorts.cases import read_cases

    print_header("Three stations", "Fat fraction off by", "Brightness off by", "Dice", "Uncut")
    for name, split in (("chaos", "test"), ("thigh", None), ("calf", None)):
        manifest, source = data / name / "cases.csv", folder / name / "export"
        cases = read_cases(manifest).select(split)
        for scan in map(read_scan, cases):
            volumes = dict(
                zip(scan.channel_names, scan.channels * 2000 / scan.channels.max(), strict=True)
            )
            affine = scan.geometry.affine
            write_stations(source / scan.name, scan.name, volumes, affine, GAINS, OVERLAP)
        imported(source)
        joined = read_cases(folder / name / "cohort/cases.csv", cases[0].channels).cases
        pairs = zip(map(read_scan, cases), map(read_scan, joined), strict=True)
        errors = np.max([differences(uncut.channels, cut.channels) for uncut, cut in pairs], axis=0)
        cells = [f"{errors[0]:.4f}" if name != "chaos" else "", f"{errors[1]:.1%}", "", ""]
        if name == "chaos":
            rows = harness.read_rows(manifest, "test")
            cut = [
                row | dict(zip(c.channels, c.images, strict=True))
                for row, c in zip(rows, joined, strict=True)
            ]
            hqrf("train", harness.write_config(folder / "run", manifest))
            for place, listed in ((2, harness.write_rows(folder / "cut.csv", cut)), (3, manifest)):
                masks = folder / f"masks-{place}"
                hqrf("predict", folder / "run/model.pkl", listed, "--split", "test", "-o", masks)
                cells[place] = np.mean(harness.dice_on_test(masks, listed))
        print_row([name, *cells])


def differences(uncut: np.ndarray, joined: np.ndarray) -> tuple[float, float]:
    """In the worst voxel of tissue, and in the worst slice after one factor for the whole scan."""
    totals = uncut.sum(axis=0), joined.sum(axis=0)
    tissue = totals[0] > 0.2 * np.quantile(totals[0], 0.99)
    fractions = uncut[0][tissue] / totals[0][tissue] - joined[0][tissue] / totals[1][tissue]
    ratios = totals[1].sum(axis=(0, 1)) / totals[0].sum(axis=(0, 1))
    return np.abs(fractions).max(), np.abs(ratios / np.median(ratios) - 1).max()


if __name__ == "__main__":
    options = harness.part_options(__doc__)
    work = options.output.absolute() / "import"
    shutil.rmtree(work, ignore_errors=True)
    speed(options.data, work)
    scaling(work)
    stations(options.data, work)
