"""Whole jobs in a browser, with the pointer and the keys."""

import subprocess
import sys
from contextlib import ExitStack

import nibabel as nib
import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect
from tutorial import trace

import hqrf
from hqrf.study.run import Run, write_run
from tests.support.browsing import (
    MARKUP,
    ORANGE,
    column,
    download,
    find_pixels,
    make_cohort,
    press,
    view,
)
from tests.support.cohort import read_table, save
from tests.support.faults import failing
from tests.support.histories import as_predicted
from tests.support.legs import STORAGES
from tests.support.workbench import SHAPE, TOKEN, VOXEL_ML, Page, Rods, centres, rods, serving


@pytest.fixture
def enter():
    """Opens the workbench of a config in a tab."""
    with ExitStack() as stack:

        def open_in(tab, config):
            tab.goto(f"{stack.enter_context(serving(config))}?token={TOKEN}")
            expect(tab.locator("#next-title")).not_to_be_empty()
            stack.callback(tab.goto, "about:blank")
            return tab

        yield open_in


def start_drawing(tab):
    view(tab, "draw")
    expect(tab.locator("#slice-name")).not_to_be_empty()


def settle(tab):
    expect(tab.locator("#saved")).to_have_text("Saved")
    expect(tab.locator("#activity")).to_be_empty()


def at(tab, x, y):
    """Where a voxel of the rods' study lies on the screen, while the whole slice is shown."""
    box = tab.locator("#picture").bounding_box()
    side = min(box["width"] / SHAPE[0], box["height"] / SHAPE[1])
    middle = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
    return middle[0] + (SHAPE[0] / 2 - x - 0.5) * side, middle[1] + (SHAPE[1] / 2 - y - 0.5) * side


def drag(tab, points, button="left"):
    first, *rest = (at(tab, *point) for point in points)
    tab.mouse.move(*first)
    tab.mouse.down(button=button)
    for point in rest:
        tab.mouse.move(*point)
    tab.mouse.up(button=button)


def around(x, y, radius, corners=10):
    angles = np.linspace(0, 2 * np.pi, corners, endpoint=False)
    return list(zip(x + radius * np.cos(angles), y + radius * np.sin(angles), strict=True))


def go_to(tab, number):
    width = tab.locator("#strip").bounding_box()["width"]
    tab.locator("#strip").click(position={"x": (number + 0.5) * width / SHAPE[2], "y": 9})
    expect(tab.locator("#slice-name")).to_have_text(f"axial slice {number}")


def test_from_unlabelled_scans_to_a_table(tmp_path, tab, enter):
    study = Rods.write(tmp_path, 3, config="")
    enter(tab, study.config)
    tab.fill("#add-class input", "muscle")
    press(tab, "Enter")
    expect(tab.locator("#next-title")).to_contain_text("Draw about three slices")
    tab.click("#go-on")
    drawn = []
    for _ in range(2):
        expect(tab.locator("#advice")).to_contain_text("Outline each class")
        drawn.append(tab.text_content("#case-name"))
        tab.select_option("#limit", "lean")
        x, y, radius = centres(int(drawn[-1][1]))[1]
        for number in (0, 8):
            go_to(tab, number)
            drag(tab, around(x, y, radius + 3))
            press(tab, "Enter")
        tab.click("#use")
        expect(tab.locator("#use")).to_have_text("Stop using it")
        tab.click("#next-scan")
        expect(tab.locator("#case-name")).not_to_have_text(drawn[-1])
    view(tab, "study")
    tab.click("#train")
    tab.click("#cancel")
    expect(tab.locator("#outcome-words")).to_have_text("Cancelled.")
    tab.click("#train")
    expect(tab.locator("#next-title")).to_contain_text("Let the model draw")
    assert float(column(tab, "Dice", "scores")[0]) > 0.8
    tab.click("#go-on")
    expect(tab.locator("#outcome-words")).to_have_text("Predicted 1 scan.")
    rows = read_table(download(tab, "#table", tmp_path / "downloaded.csv"))
    assert {row["case"]: row["source"] for row in rows if row["case"] not in drawn} == {
        ({"s0", "s1", "s2"} - {*drawn}).pop(): "model"
    }
    true_ml = (rods() == 1).sum() * VOXEL_ML
    assert [float(row["volume_ml"]) for row in rows] == pytest.approx([true_ml] * 3, rel=0.1)
    assert study.config.read_text().startswith("# My study\nclasses: {1: muscle}\ndata")


@pytest.mark.parametrize(
    ("storage", "density"), [("RAS", 1), ("LPS", 2), ("IAL", 1.25), ("tilted", 1)]
)
def test_a_voxel_lands_where_it_is_drawn(tmp_path, new_tab, enter, storage, density):
    """A grey voxel is found on the screen in each plane. A click just in its corner sets it."""
    volume = np.full((30, 26, 14), 1000, np.float32)
    volume[:, :, :2], volume[7, 17, 9] = 0, 400
    order, tilt = STORAGES[storage]
    turn = nib.orientations.ornt_transform(*map(nib.orientations.axcodes2ornt, ("RAS", order)))
    image = nib.Nifti1Image(volume, np.diag([1.0, 1.5, 3, 1])).as_reoriented(turn)
    stored = np.asarray(image.dataobj)
    save(tmp_path / "t1.nii", stored, tilt @ image.affine)
    (tmp_path / "cases.csv").write_text("case,t1\na,t1.nii")
    (config := tmp_path / "config.yaml").write_text(
        "data: cases.csv\nchannels: [t1]\nclasses: {1: x}"
    )
    start_drawing(tab := enter(new_tab(device_scale_factor=density), config))
    assert tab.evaluate("devicePixelRatio") == pytest.approx(density, 0.02)
    numbers = dict(zip(nib.aff2axcodes(image.affine), np.argwhere(stored == 400)[0], strict=True))
    axial = numbers.get("S", numbers.get("I"))
    press(tab, " ".join(["ArrowDown"] * 8 + ["ArrowUp"] * axial + ["b", "[", "[", "[", "["]))
    expect(tab.locator("#slice-name")).to_have_text(f"axial slice {axial}")
    grey = "r === 102 && g === 102 && x > 40 && y > 40 && x < width - 40 && y < height - 80"
    grey += " && data[4 * at + 12] === 102 && data[4 * (at + 3 * width)] === 102"
    for plane, corner in [("axial", 0), ("coronal", 2), ("sagittal", 0)]:
        expect(tab.locator("#slice-name")).to_contain_text(plane)
        box = find_pixels(tab, grey)
        tab.mouse.move(box[0], box[1])
        tab.keyboard.down("Control")
        for _ in range(corner + 1):
            tab.mouse.wheel(0, -100)
        tab.keyboard.up("Control")
        tab.keyboard.down("Space")
        tab.mouse.down()
        tab.mouse.move(box[0] + 23, box[1] - 11)
        tab.mouse.up()
        tab.keyboard.up("Space")
        moved = find_pixels(tab, grey)
        assert moved[2] - moved[0] > 1.2 * (box[2] - box[0])
        x, y = round(moved[corner] + 1), round(moved[corner + 1] + 1)
        tab.mouse.click(x, y)
        settle(tab)
        saved = nib.load(tmp_path / "masks/a.nii.gz")
        assert np.array_equal(np.asarray(saved.dataobj), stored == 400)
        assert np.allclose(saved.affine, tilt @ image.affine, atol=1e-4)
        press(tab, "p")
        tab.mouse.click(x, y)  # the other planes now cut through it
        press(tab, "b Control+z v")
        settle(tab)


def test_the_tools_their_limits_and_undo(tmp_path, tab, enter):
    study = Rods.write(tmp_path)
    start_drawing(enter(tab, study.config))

    def saved():
        settle(tab)
        return study.mask()[..., 4]

    drag(tab, [(4.5, 4.5), (4.5, 9.5), (10.5, 9.5), (10.5, 4.5)])
    assert np.array_equal(np.argwhere(saved())[[0, -1]], [[5, 5], [10, 9]]) and saved().sum() == 30
    press(tab, "w b [ [ [ [")
    drag(tab, [(3, 7), (12, 7)])  # the muscle that was drawn is kept
    assert saved()[3:13, 7].tolist() == [2, 2, *[1] * 6, 2, 2]
    expect(tab.locator("#message")).to_contain_text("Hold Shift")
    tab.keyboard.down("Shift")
    drag(tab, [(3, 7), (12, 7)])
    tab.keyboard.up("Shift")
    drag(tab, [(3, 7), (4, 7)], "right")
    assert saved()[3:13, 7].tolist() == [0, 0, *[2] * 8]

    press(tab, "l t")
    tab.fill("#threshold", "70")
    tab.locator("#threshold").blur()
    drag(tab, around(34, 18, 9))
    assert np.array_equal(saved()[20:] == 2, rods()[20:, :, 4] == 2)
    drag(tab, around(7, 6, 1.2), "right")
    expect(tab.locator("#message")).to_contain_text("Nothing was erased, as 'Draw on' is set")
    before = study.mask()
    press(tab, "Enter")
    expect(tab.locator("#confirm")).to_contain_text("Reopen")
    settle(tab)
    estimated = study.mask()
    assert estimated[34, 18, 5] == 2
    press(tab, "Control+z")
    settle(tab)
    assert np.array_equal(study.mask(), before)
    press(tab, "Control+Shift+z")
    settle(tab)
    assert np.array_equal(study.mask(), estimated)

    go_to(tab, 3)
    tab.reload()
    expect(tab.locator("#slice-name")).to_have_text("axial slice 3")
    expect(tab.locator("#undo")).to_be_enabled()
    press(tab, "ArrowUp ArrowUp")  # a smaller outline replaces the estimate
    expect(tab.locator("#slice-name")).to_have_text("axial slice 5")
    drag(tab, [(30.5, 14.5), (30.5, 21.5), (37.5, 21.5), (37.5, 14.5)])
    settle(tab)
    assert np.count_nonzero(study.mask()[20:, :, 5]) == 49
    tab.click("#add-class-here input")
    tab.keyboard.type("bone\nvessel\n")  # no letter acts as a key, and no Enter confirms
    expect(tab.locator("#structures [aria-current=true] button")).to_have_text("vessel")
    expect(tab.locator("#confirm")).to_contain_text("Confirm slice")
    tab.keyboard.down("Alt")
    tab.mouse.click(*at(tab, 7, 5))
    tab.keyboard.up("Alt")
    assert tab.text_content("#structures [aria-current=true] button") == "muscle"

    picture = Image.open(download(tab, "#save-picture", tmp_path / "picture.png")).convert("RGB")
    assert picture.width == 2400 and (np.array(picture) == (68, 187, 255)).all(axis=2).any()
    tab.locator(".show-history").first.click()
    tab.locator("#revisions tr", has_text="5 strokes").get_by_role("button").click()
    settle(tab)
    assert np.array_equal(study.mask(), before)


def test_a_pen_draws_and_a_finger_beside_it_does_not(tmp_path, tab, enter):
    if tab.context.browser.browser_type.name != "chromium":
        pytest.skip("only Chromium's driver has a pen")
    study = Rods.write(tmp_path)
    start_drawing(enter(tab, study.config))
    press(tab, "b [ [ [ [")
    session = tab.context.new_cdp_session(tab)
    for kind, voxel in [
        ("mousePressed", (5, 7)),
        ("mouseMoved", (9, 7)),
        ("mouseReleased", (9, 7)),
    ]:
        x, y = at(tab, *voxel)
        event = {"type": kind, "x": x, "y": y, "button": "left", "clickCount": 1}
        session.send("Input.dispatchMouseEvent", event | {"pointerType": "pen"})
    for kind, points in [("touchStart", [{"x": 500, "y": 300}]), ("touchEnd", [])]:
        session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
    settle(tab)
    assert np.argwhere(study.mask()).tolist() == [[x, 7, 4] for x in range(5, 10)]


def test_a_full_disk_a_second_tab_and_another_editor_lose_nothing(tmp_path, tab, enter):
    study = Rods.write(tmp_path)
    start_drawing(enter(tab, study.config))
    press(tab, "b [ [ [ [")
    with failing("fsync"):
        for x in (5, 7):
            tab.mouse.click(*at(tab, x, 5))
        expect(tab.locator("#not-saved")).to_contain_text("2 changes are not saved")
        assert "No space left" in tab.text_content("#not-saved") and find_pixels(tab, ORANGE)
    settle(tab)
    expect(tab.locator("#not-saved")).to_be_hidden()

    (other := tab.context.new_page()).goto(tab.url)
    expect(other.locator("#drawn")).to_contain_text("s0")
    start_drawing(other)
    press(other, "b [ [ [ [")
    other.mouse.click(*at(other, 9, 5))
    settle(other)
    other.close()
    edited = study.mask().copy()
    edited[30, 30, 4] = 1
    study.save_mask(edited)
    tab.bring_to_front()
    expect(tab.locator("#message")).to_contain_text("changed elsewhere")
    tab.mouse.click(*at(tab, 11, 5))
    settle(tab)
    assert np.argwhere(study.mask()[..., 4]).tolist() == [[5, 5], [7, 5], [9, 5], [11, 5], [30, 30]]
    assert find_pixels(tab, ORANGE)[0] < at(tab, 30, 30)[0]


def test_a_killed_server_loses_no_stroke_and_the_page_saves_the_rest_when_it_is_back(tmp_path, tab):
    study = Rods.write(tmp_path)
    command = [sys.executable, "-m", "hqrf", "open", study.config, "--no-browser", "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            tab.goto(process.stdout.readline().strip())
            expect(tab.locator("#next-title")).not_to_be_empty()
            start_drawing(tab)
            press(tab, "b [ [ [ [")
            tab.mouse.click(*at(tab, 5, 5))
            settle(tab)
        finally:
            process.kill()
    tab.mouse.click(*at(tab, 7, 5))
    expect(tab.locator("#not-saved")).to_contain_text("1 change is not saved")
    assert study.mask().sum() == 1
    with serving(study.config, int(tab.url.split(":")[2].strip("/"))) as address:
        expect(tab.locator("#not-saved")).to_contain_text("started anew")
        tab.context.new_page().goto(f"{address}?token={TOKEN}")
        settle(tab)
    assert study.mask().sum() == 2


def verdicts(cohort):
    rows = hqrf.measure(cohort.masks, cohort.manifest, cohort.root / "t.csv", jobs=1).rows
    return {
        (r["case"], r["name"]): r["verdict"] for r in rows if r.get("verdict") and r["label"] < 3
    }


def test_verdicts_are_saved_at_once_never_by_accident_and_can_be_undone(tmp_path, new_tab, enter):
    cohort = make_cohort(tmp_path)
    tab = enter(new_tab(viewport={"width": 960, "height": 1000}), cohort.config(""))
    tab.click("#review-worst")
    expect(tab.locator("#case-name")).to_have_text(MARKUP)
    expect(tab.locator("#slice-name")).not_to_be_empty()
    expect(tab.locator("#verdict")).to_be_in_viewport(ratio=1)
    press(tab, "w 1 Escape")
    tab.click("#verdict [value=reject]")
    note = "a leak at 1 and 2, <b>"
    tab.keyboard.type(note)
    press(tab, "Enter >")
    expect(tab.locator("#case-name")).to_have_text("007")
    settle(tab)
    assert verdicts(cohort) == {(MARKUP, "<i>bone"): "reject", (MARKUP, "__proto__"): "reject"}
    expect(tab.locator("#slice-name")).not_to_be_empty()
    tab.keyboard.type("great")
    tab.mouse.click(400, 300)
    press(tab, "Space Enter Escape 3 2 >")  # the second digit corrects the first, and is no note
    expect(tab.locator("#case-name")).to_have_text("good")
    view(tab, "cases")
    expect(tab.locator("#cases td:nth-child(3)")).to_have_text(["reject", "edit", ""])
    press(tab, "1")  # out of sight of the case
    view(tab, "review")
    press(tab, "Control+z")
    expect(tab.locator("#case-name")).to_have_text("007")
    expect(tab.locator("#verdict [aria-pressed=true]")).to_contain_text("Reject")
    expect(tab.locator("#note")).to_have_value("")
    press(tab, "Control+z")
    press(tab, "Control+z")
    expect(tab.locator("#case-name")).to_have_text(MARKUP)
    settle(tab)
    assert verdicts(cohort) == {(MARKUP, "<i>bone"): "accept"}
    press(tab, "Control+y")
    settle(tab)
    tab.reload()
    expect(tab.locator("#note")).to_have_value(note)
    expect(tab.locator("#verdict [aria-pressed=true]")).to_contain_text("Reject")
    assert tab.locator("img, #scan b b").count() == 0


def test_an_empty_slice_is_confirmed_only_when_asked_twice(tmp_path, tab, enter):
    study = Rods.write(tmp_path, 1)
    start_drawing(enter(tab, study.config))
    go_to(tab, 0)
    drag(tab, around(*centres(0)[1]))
    settle(tab)
    go_to(tab, 8)
    press(tab, "Enter")
    expect(tab.locator("#message")).to_contain_text("Nothing is drawn on this slice")
    settle(tab)
    expect(tab.locator("#confirm")).to_contain_text("Confirm slice")
    press(tab, "Enter")
    expect(tab.locator("#confirm")).to_contain_text("Reopen")


def test_a_forgotten_class_is_asked_about_until_it_is_drawn(tmp_path, tab, enter):
    study = Rods.write(tmp_path)
    Page(study).draw([0, 8])
    start_drawing(enter(tab, study.config))
    expect(tab.locator("#forgotten")).to_be_hidden()
    go_to(tab, 4)
    press(tab, "w")
    drag(tab, around(34, 18, 9), "right")
    press(tab, "Enter")
    expect(tab.locator("#forgotten")).to_contain_text("forget marrow on axial slice 4?")
    drag(tab, around(34, 18, 5))
    expect(tab.locator("#forgotten")).to_be_hidden()


def test_a_dab_in_the_air_is_pointed_out_at_once_and_before_training(tmp_path, tab, enter):
    study = Rods.write(tmp_path)
    for path in tmp_path.glob("s0/*.nii"):
        image = nib.load(path, mmap=False)
        save(path, np.float32(image.get_fdata() * (np.indices(SHAPE)[1] > 5)), image.affine)
    Page(study).draw([0, 8])
    start_drawing(enter(tab, study.config))
    go_to(tab, 3)
    press(tab, "b [ [ [ [")
    trace(tab, np.array([[20, 4, 3]]))
    tab.mouse.up()
    expect(tab.locator("#message")).to_contain_text("no signal")
    tab.click("#use")
    expect(tab.locator("#message")).to_contain_text("drew on axial slice 3 without confirming")


def test_a_random_sample_gives_the_rate_that_the_report_gives(tmp_path, tab, enter):
    study = Rods.write(tmp_path, 5)
    for number in range(5):
        study.save_mask(rods(number), f"s{number}")
        as_predicted(study.masks, f"s{number}", classes={1: "muscle", 2: "marrow"})
    write_run(study.masks, Run(("fat", "water"), {1: "muscle", 2: "marrow"}, "hash"))
    enter(tab, study.config)
    tab.click("#draw-sample input", position={"x": 8, "y": 8})
    press(tab, "End Backspace Backspace 4 Enter")
    for place, key in enumerate("1131", 1):
        expect(tab.locator("#case-facts")).to_contain_text(f"{place} of 4")
        expect(tab.locator("#slice-name")).not_to_be_empty()
        press(tab, f"{key} >")
    expect(tab.locator("#rate")).to_contain_text("Error rate 25.0% (95% interval 4.6% to 69.9%).")
    rate = hqrf.report(study.masks, study.manifest, pictures=0, random=4).error_rate
    assert rate == hqrf.ErrorRate(4, 4, 1, 0)
