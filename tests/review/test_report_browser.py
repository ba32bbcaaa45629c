"""The report's table, plots and slices, which the workbench shares, as a reviewer uses them."""

import random

import numpy as np
import pytest
from playwright.sync_api import expect

import hqrf
from hqrf.core.flags import CATALOGUE, Flag
from hqrf.review.content import Cohort as Listed
from hqrf.review.page import render
from hqrf.review.ranking import CaseSummary, worst_first
from hqrf.review.standing import Standing
from tests.support.browsing import (
    CLASSES,
    MARKUP,
    ORANGE,
    column,
    download,
    find_pixels,
    make_cohort,
    press,
    show,
    view,
    visit,
)
from tests.support.cohort import Cohort, read_table, save, two_cubes
from tests.support.histories import as_predicted

VOLUMES = [("small", 10), ("usual", 20), ("large", 30), ("huge", 900)]
CLOSING = "</script><!--<script>"


@pytest.fixture
def cohort(tmp_path):
    return make_cohort(tmp_path)


def show_cases(tab, folder, names, cases, **parts):
    listed = Listed(dict(enumerate(names, 1)), *worst_first(cases), **parts)
    (folder / "report.html").write_text("".join(render(listed, {})), encoding="utf-8")
    visit(tab, folder / "report.html")


def split_by(tab, heading):
    """The names of the groups in the first plot."""
    view(tab, "plots")
    tab.select_option("#plot-split", heading)
    labels = tab.locator("#plots svg").first.locator(".group").all_text_contents()
    return [label.partition(": median")[0] for label in labels]


def sort_by(tab, heading):
    view(tab, "cases")
    tab.locator("#cases th").get_by_role("button", name=heading).first.click()


def test_the_page_ranks_sorts_filters_plots_and_keeps_text_as_text(cohort, tab):
    flags = (Flag("cut_off", CLOSING, "__proto__"),)
    as_predicted(cohort.masks, "007", {"__proto__": 0.5}, flags)
    as_predicted(cohort.masks, "good", trained_on=True)
    for row, site in zip(cohort.rows, ["constructor", "<b>&", "<b>&"], strict=True):
        row["<u>site"] = site
    cohort.add("lost<b>", None)
    show(tab, cohort)
    view(tab, "cases")
    assert column(tab, "Case") == [MARKUP, "007", "good", "lost<b>"]
    assert column(tab, "Dice") == ["0.625", "0.875", "1.000", ""]
    assert column(tab, "Marks") == ["", "", "training scan", ""]
    assert column(tab, "Flags") == ["", "cut_off (__proto__)", "", ""]
    assert "is missing" in column(tab, "Failed")[3]
    for _ in range(2):
        sort_by(tab, "Dice")
    assert column(tab, "Case") == ["good", "007", MARKUP, "lost<b>"]
    tab.select_option("#measure", "Core fat fraction")
    assert column(tab, "<i>bone")[0] == "0.250"
    tab.fill("#search", "CUT")
    assert column(tab, "Case") == ["007"]
    press(tab, "Enter")
    expect(tab.locator("#case-flags")).to_have_text(
        f"__proto__: {CLOSING} {CATALOGUE['cut_off'].advice}"
    )

    split_by(tab, "<u>site")
    assert column(tab, "Class", "classes") == list(CLASSES.values())
    assert column(tab, "Dice, mean", "classes") == ["0.500", "1.000", ""]
    for title, count in {"Volume (ml)": 3, "Dice": 2, "Volume: Bland–Altman": 2}.items():
        assert tab.get_by_role("img", name=title, exact=True).locator("circle").count() == count
    assert "<b>& (2)" in tab.text_content("#plots") and "constructor" in tab.text_content("#plots")
    assert tab.locator("img, u, table i:not(.swatch)").count() == 0


def test_slices_channels_and_outlines_follow_the_keys(cohort, tab):
    show(tab, cohort, case="good")
    assert "--case" in tab.text_content("#no-picture")
    press(tab, "> >")
    expect(tab.locator("#slice-name")).to_have_text("axial slice 5")
    left, top, right, bottom = find_pixels(tab, ORANGE)
    stage = tab.locator("#picture").bounding_box()
    side = stage["height"] / 24  # of a millimetre. The cube lies to the patient's left and back
    assert [right - left, bottom - top] == pytest.approx([4 * side, 8 * side], abs=2)
    assert [left - stage["x"] - stage["width"] / 2, top - stage["y"]] == pytest.approx(
        [2 * side, 12 * side], abs=2
    )
    press(tab, "h")
    assert find_pixels(tab, ORANGE) is None
    press(tab, "h ArrowUp")
    assert find_pixels(tab, ORANGE) is None and tab.text_content("#slice-name") == "axial slice 6"
    press(tab, "w c")  # goes to where the structure is
    assert (
        find_pixels(tab, ORANGE)
        and tab.text_content("#channels [aria-pressed=true]") == "fat fraction"
    )
    tab.mouse.move((left + right) / 2, (top + bottom) / 2)
    assert tab.text_content("#under-pointer") in [
        f"<i>bone · fat fraction here 0.{n}" for n in range(21, 30)
    ]
    tab.mouse.wheel(0, 100)
    expect(tab.locator("#slice-name")).to_have_text("axial slice 1")


def test_a_colleague_gives_verdicts_on_what_the_page_showed_with_its_sheet(cohort, tab):
    show(tab, cohort)
    press(tab, "3 r")  # the page itself takes none
    qc = download(tab, "#download", cohort.root / "qc.csv")
    assert hqrf.measure(cohort.masks, cohort.manifest, cohort.root / "t.csv", qc=qc).rows
    assert {row["verdict"] for row in read_table(cohort.root / "t.csv")} == {""}
    qc.write_bytes(qc.read_bytes().replace(b",,,,", b",,accept,,"))
    save(cohort.masks / "good.nii.gz", two_cubes(2))
    show(tab, cohort, qc=qc)
    view(tab, "cases")
    assert dict(zip(column(tab, "Case"), column(tab, "Verdict"), strict=True)) == {
        MARKUP: "accept",
        "007": "accept",
        "good": "accept, lapsed for <i>bone",
    }
    tab.select_option("#filter", "changed since judged")
    assert column(tab, "Case") == ["good"]


def test_a_rejected_outlier_is_in_no_median_and_its_dot_leads_to_its_class_and_back(tmp_path, tab):
    standing = {"huge": Standing(rejected=("b",))}
    cases = [CaseSummary(n, (1, ml), standing=standing.get(n, Standing())) for n, ml in VOLUMES]
    show_cases(tab, tmp_path, ["a", "b"], cases)
    view(tab, "plots")
    tab.select_option("#plot-class", "b")
    expect(tab.locator("#plots .group")).to_have_text(["all (3, 1 rejected): median 20.0"])
    assert column(tab, "Volume (ml), median", "classes") == ["1.000", "20.0"]
    tab.click("circle.rejected")
    tab.reload()
    expect(tab.locator("#case-name")).to_have_text("huge")
    assert tab.text_content("#structures [aria-current=true] button") == "b"
    view(tab, "plots")
    assert tab.input_value("#plot-class") == "1"


def test_the_review_follows_the_table_and_keeps_its_place(tmp_path, tab):
    volumes = np.random.default_rng(0).uniform(1, 9, (2000, 7)).round(3)
    flags = [(Flag.of("cut_off"),) if i < 60 else () for i in range(2000)]
    cases = [CaseSummary(f"s{i}", tuple(v), (0.9,) * 7, flags[i]) for i, v in enumerate(volumes)]
    order = [f"s{i}" for i in np.argsort(volumes[:60, 6])]
    show_cases(tab, tmp_path, [f"part {letter}" for letter in "abcdefg"], cases)
    press(tab, "> > > /")
    tab.select_option("#filter", "flagged")
    sort_by(tab, "part g")
    tab.click("#page-on")
    assert column(tab, "Case") == order[25:50]
    tab.fill("#search", "s1999")  # which is not flagged
    assert column(tab, "Case") == []
    tab.fill("#search", "")
    view(tab, "review")
    press(tab, ">")
    view(tab, "plots")
    tab.reload()
    view(tab, "review")
    assert tab.text_content("#case-name") == order[1] and "2 of 60" in tab.text_content(
        "#case-facts"
    )


def test_the_manifests_columns_sort_split_and_filter_by_what_they_hold(tmp_path, tab):
    cells = {
        "z": ["unknown", "-10", "-2", "-0.5", "1.25", "1,5", *map(str, range(2, 26))],
        "site": [str(101 + i % 15) for i in range(30)],
        "place": [f"University Hospital of {i % 15}" for i in range(30)],
        "sex": ["male", "female", "female"] * 10,
    }
    names = [f"s{i}" for i in range(30)]
    cases = [CaseSummary(name, (1,)) for name in random.Random(0).sample(names, 30)]
    covariates = {key: dict(zip(names, own, strict=True)) for key, own in cells.items()}
    show_cases(tab, tmp_path, ["a"], cases, covariates=covariates)
    sort_by(tab, "z")
    assert column(tab, "z") == cells["z"][1:26]
    quartiles = ["-10 to 4 (8)", "5 to 11 (7)", "12 to 18 (7)", "19 to 25 (7)", "not given (1)"]
    assert split_by(tab, "z") == quartiles
    assert split_by(tab, "place") == [f"{name} (2)" for name in cells["place"][:15]]
    assert split_by(tab, "site") == [f"{code} (2)" for code in range(101, 116)]
    tab.check("#quartiles")
    assert tab.locator("#plots .group").count() == 4
    view(tab, "cases")
    tab.fill("#search", "male")
    assert column(tab, "sex") == ["male"] * 10
    tab.fill("#search", "")
    tab.select_option("#column", "site")
    tab.select_option("#value", "103")
    assert column(tab, "Case") == ["s2", "s17"]


@pytest.mark.parametrize("size", [(1280, 650), (960, 1000)])
def test_the_picture_gets_the_room(cohort, new_tab, size):
    tab = new_tab(viewport=dict(zip(("width", "height"), size, strict=True)))
    show(tab, cohort, pictures=3)
    box = tab.locator("#picture").bounding_box()
    assert box["width"] * box["height"] > 0.55 * np.prod(size)
    expect(tab.locator("#structures td").last).to_be_in_viewport(ratio=0.95)


def test_a_long_finished_scan_shows_the_slices_that_were_drawn(tmp_path, tab):
    t1 = np.indices((12, 12, 108), np.uint8).sum(axis=0)
    rod, drawn = np.zeros_like(t1), list(range(1, 108, 7))
    rod[3:9, 3:9, drawn] = 1
    cohort = Cohort(tmp_path).add("a", rod.astype(np.uint8), images={"t1": t1.astype(np.uint8)})
    assert hqrf.finish(cohort.masks, cohort.manifest, jobs=1).masks
    show(tab, cohort, pictures=1)
    expect(tab.locator("#legend")).to_contain_text("drawn")
    tab.locator("#strip").click(position={"x": 1, "y": 9})
    seen = set()
    for _ in range(56):
        seen.add(int(tab.get_attribute("#strip", "aria-valuenow")))
        press(tab, "ArrowUp")
    assert set(drawn) < seen and len(seen) < 60
