"""The report's table, slices and verdicts, as a reviewer uses them."""

import itertools
import random
import shutil

import numpy as np
import pytest
from playwright.sync_api import expect

import hqrf
from hqrf.core.classes import Classes
from hqrf.core.flags import CATALOGUE, Flag
from hqrf.io.images.hashing import file_hash
from hqrf.review.content import Page
from hqrf.review.page import render
from hqrf.review.ranking import CaseSummary, SideFat, worst_first
from hqrf.study.class_map import ClassMap
from hqrf.study.events import Verdict
from hqrf.study.label_tables import class_colours
from hqrf.study.verdicts import MaskDigests, Verdicts
from tests.support.browsing import (
    CLASSES,
    MARKUP,
    column,
    dated,
    download,
    make_cohort,
    press,
    reload,
    show,
    visit,
    write_qc,
)
from tests.support.cohort import Cohort, save, two_cubes
from tests.support.histories import as_predicted
from tests.support.report_page import page_data

VOLUMES = [("small", 10), ("usual", 20), ("large", 30), ("huge", 900)]
CLOSING = "</script><!--<script>"

# The middle of the pixels in the first class's colour, as shares of the main plane's size.
ORANGE = """canvas => {
  const { width, height } = canvas;
  const { data } = canvas.getContext("2d").getImageData(0, 0, width, height);
  let [n, x, y] = [0, 0, 0];
  for (let at = 0; at < width * height; at++) {
    if (data[4 * at] - data[4 * at + 2] < 50 || data[4 * at] < data[4 * at + 1]) continue;
    [n, x, y] = [n + 1, x + (at % width) / width, y + at / width / height];
  }
  return n ? [x / n, y / n] : null;
}"""


ADD_MODULE = """([nonce, text]) => document.body.append(
  Object.assign(document.createElement("script"), { type: "module", nonce, text })
)"""
STANDING = """
import { cases } from "hqrf/data.js";
import { standingOn } from "hqrf/standing.js";
const textContent = cases.flatMap(one => ["a", "b"].map(name => standingOn(one, name))).join();
document.body.append(Object.assign(document.createElement("output"), { textContent }));
"""
CLIPPED = """[...document.querySelectorAll("#review *, td")]
  .filter(node => getComputedStyle(node).overflow !== "visible" && !node.matches("input, textarea"))
  .filter(one => one.scrollWidth > one.clientWidth + 1 || one.scrollHeight > one.clientHeight + 1)
  .map(node => node.id || node.textContent)"""


@pytest.fixture
def cohort(tmp_path):
    return make_cohort(tmp_path)


def show_cases(tab, folder, names, cases, **parts):
    page = Page(
        "masks", dict(enumerate(names, 1)), class_colours(len(names)), *worst_first(cases), **parts
    )
    (folder / "report.html").write_text("".join(render(page)), encoding="utf-8")
    visit(tab, folder / "report.html")


def split_by(tab, heading):
    """The names of the groups in the first plot."""
    tab.locator("#plots").scroll_into_view_if_needed()
    tab.wait_for_selector("#plots svg")
    tab.select_option("#plot-split", heading)
    labels = tab.locator("#plots svg").first.locator(".group").all_text_contents()
    return [label.partition(": median")[0] for label in labels]


def judged(cohort, qc):
    """What `measure` takes from the file for the first two classes."""
    rows = hqrf.measure(cohort.masks, cohort.manifest, cohort.root / "t.csv", qc=qc, jobs=1).rows
    return [row["verdict"] for row in rows if row["case"] == "good"][:2]


def test_the_page_ranks_sorts_filters_plots_and_keeps_text_as_text(cohort, tab):
    flags = (Flag("cut_off", CLOSING, "__proto__"),)
    as_predicted(cohort.masks, "007", {"__proto__": 0.5}, flags)
    as_predicted(cohort.masks, "good", trained_on=True)
    for row, site in zip(cohort.rows, ["constructor", "<b>&", "<b>&"], strict=True):
        row["<u>site"] = site
    cohort.add("lost<b>", None)
    show(tab, cohort)
    assert column(tab, "Case") == [MARKUP, "007", "good"]
    assert column(tab, "Dice") == ["0.625", "0.875", "1.000"]
    assert column(tab, "Marks") == ["", "", "training scan"]
    assert column(tab, "Flags") == ["", "cut_off (__proto__)", ""]
    assert column(tab, "Class", "classes") == list(CLASSES.values())
    assert column(tab, "Dice, mean", "classes") == ["0.500", "1.000", ""]
    for _ in range(2):
        tab.locator("#cases").get_by_role("button", name="Dice").click()
    assert column(tab, "Case") == ["good", "007", MARKUP]
    tab.select_option("#measure", "Core fat fraction")
    assert column(tab, "<i>bone")[0] == "0.250"
    tab.fill("#search", "CUT")
    assert column(tab, "Case") == ["007"]
    assert tab.text_content("#case-flags") == f"__proto__: {CLOSING} {CATALOGUE['cut_off'].advice}"
    assert column(tab, "Flags", "structures") == ["", "", "1", ""]

    split_by(tab, "<u>site")
    dots = {
        "Volume (ml)": 3,
        "Dice": 2,
        "Volume: Bland–Altman": 2,
        "Core fat fraction: Bland–Altman": 2,
    }
    for title, count in dots.items():
        assert tab.get_by_role("img", name=title, exact=True).locator("circle").count() == count
    assert "<b>& (2)" in tab.text_content("#plots") and "constructor" in tab.text_content("#plots")
    assert tab.locator("img, u, table i:not(.swatch)").count() == 0


def test_slices_channels_and_outlines_follow_the_keys(cohort, tab):
    show(tab, cohort, case="good")
    assert "--case" in tab.text_content("#no-pictures")
    press(tab, "> >")
    canvas = tab.get_by_role("img", name="axial slice")
    canvas.wait_for()
    assert "".join(tab.locator(".plane b").all_text_contents()) == "RLAPRLSIAPSI"
    assert "slice 5 of 10" in tab.text_content("#slice-name")
    assert canvas.evaluate(ORANGE) == pytest.approx([1 - 4 / 16, 1 - 4 / 12], abs=0.02)
    press(tab, "o")
    assert canvas.evaluate(ORANGE) is None
    press(tab, "o ArrowUp")
    assert "slice 6 of 10" in tab.text_content("#slice-name") and canvas.evaluate(ORANGE) is None
    press(tab, "j")  # goes to where the structure is
    assert tab.text_content("#target") == "<i>bone" and canvas.evaluate(ORANGE)
    press(tab, "c")
    assert tab.text_content("#channels [aria-pressed=true]") == "fat fraction"
    grey = "c => c.getContext('2d').getImageData(0.75 * c.width, 0.67 * c.height, 1, 1).data[0]"
    assert canvas.evaluate(grey) == pytest.approx(0.25 * 255, abs=12)
    canvas.hover()
    before = int(tab.input_value("#slice"))
    tab.mouse.wheel(0, 100)
    expect(tab.locator("#slice")).to_have_value(str(before - 1))


def test_verdicts_survive_a_reload_and_return_through_the_file(cohort, tab, caplog):
    notes = [f'=1+1, "so"\n{CLOSING} ü', "first\nleft, right, n/a", "-2"]
    show(tab, cohort)
    press(tab, "a n")
    tab.keyboard.insert_text(notes[0])
    press(tab, "Escape j j r > e n")
    tab.keyboard.type(notes[1])  # letters that are keys elsewhere
    press(tab, "Escape > r x")
    tab.fill("#note", notes[2])
    reload(tab)
    assert tab.text_content("#case-name") == "good" and tab.input_value("#note") == notes[2]
    assert "4 changes not yet downloaded" in tab.text_content("#status")
    path = cohort.root / "qc.csv"
    said = {
        (MARKUP, ""): ("accept", notes[0]),
        (MARKUP, "__proto__"): ("reject", ""),
        ("007", ""): ("edit", "first left, right, n/a"),
        ("good", ""): ("none", "-2"),
    }
    assert download(tab, path) == said and "quoted cell" not in caplog.text
    text = path.read_text(encoding="utf-8-sig")
    assert text.startswith("case,name,verdict,note,mask\n") and '"=' not in text
    assert tab.text_content("#status") == "2 of 3 cases judged"
    show(tab, cohort, qc=path)
    assert tab.text_content("#notices") == ""
    tab.evaluate("localStorage.clear()")
    show(tab, cohort, qc=path)
    assert column(tab, "Verdict") == ["accept, __proto__: reject", "edit", "note"]
    assert download(tab, cohort.root / "again.csv") == said | {("good", ""): ("", "-2")}


def test_two_tabs_share_their_verdicts_and_two_folders_do_not(cohort, tab):
    show(tab, cohort)
    other = tab.context.new_page()
    visit(other, cohort.masks / "report.html")
    press(tab, "a")
    press(other, "> r")
    expect(tab.locator("#status")).to_contain_text("2 of 3")
    assert set(download(tab, cohort.root / "qc.csv")) == {(MARKUP, ""), ("007", "")}
    show(other, make_cohort(cohort.root / "elsewhere"))
    assert column(other, "Verdict") == ["", "", ""]


def test_the_newer_of_file_and_browser_wins_and_nothing_is_lost(cohort, tab):
    show(tab, cohort)
    press(tab, "e > e")
    rows = "7,,reject,\ngood,,edit,of another split"
    show(tab, cohort, qc=write_qc(cohort, rows, -60), split="test")
    assert column(tab, "Verdict") == ["edit", "edit"]
    show(tab, cohort, qc=write_qc(cohort, rows, 60), split="test")
    assert column(tab, "Verdict") == ["edit", "reject"]
    assert "overrules 1 verdict" in tab.text_content("#notices")
    tab.click("#notices button")
    assert download(tab, cohort.root / "qc.csv") == {
        (MARKUP, ""): ("edit", ""),
        ("007", ""): ("edit", ""),
        ("good", ""): ("edit", "of another split"),
    }


def test_an_accept_lapses_with_its_mask_on_the_page_or_off_it(cohort, tab):
    show(tab, cohort)
    press(tab, "a > a j r > a")
    dated(cohort.masks / f"{MARKUP}.nii.gz", 60)  # touched, but the same
    for name in ("007", "good"):
        save(cohort.masks / f"{name}.nii.gz", np.roll(two_cubes(), 1, 1))
    show(tab, cohort, split="test")
    assert "lapsed" in column(tab, "Verdict")[1]
    press(tab, ">")
    tab.fill("#note", "revives nothing")
    assert download(tab, cohort.root / "qc.csv") == {
        (MARKUP, ""): ("accept", ""),
        ("007", ""): ("accept", "revives nothing"),  # which holds for the absent class alone
        ("007", "<i>bone"): ("reject", ""),
        ("good", ""): ("accept", ""),
    }
    assert judged(cohort, cohort.root / "qc.csv") == ["", ""]
    rows = hqrf.measure(cohort.masks, cohort.manifest, cohort.root / "t.csv").rows
    assert [row["verdict"] for row in rows if row["case"] == "007"] == ["reject", "", "accept"]
    cohort = make_cohort(cohort.root / "elsewhere")
    show(tab, cohort, qc=write_qc(cohort, "007,,accept,\ngood,,accept,", -60), split="test")
    assert "lapsed" in column(tab, "Verdict")[1]
    assert download(tab, cohort.root / "qc.csv") == {}


def test_a_verdict_on_a_renamed_class_is_kept_out_of_the_file_but_not_lost(cohort, tab):
    show(tab, cohort)
    press(tab, "j r")
    show(tab, cohort, config=cohort.config("classes: {1: a, 2: b, 3: c}"))
    assert "leaves out 1 stored verdict" in tab.text_content("#notices")
    assert download(tab, cohort.root / "qc.csv") == {}
    show(tab, cohort)
    assert column(tab, "Verdict")[0] == "<i>bone: reject"


@pytest.mark.parametrize(
    "fault",
    [
        "Object.defineProperty(window, 'localStorage', { get() { throw new Error('denied'); } })",
        "Storage.prototype.setItem = key => { if (key.includes('qc')) throw new Error('full'); }",
    ],
)
def test_without_storage_the_page_says_so_and_still_downloads(cohort, tab, fault):
    tab.add_init_script(fault)
    show(tab, cohort)
    press(tab, "r")
    assert "does not store" in tab.text_content("#notices")
    assert download(tab, cohort.root / "qc.csv") == {(MARKUP, ""): ("reject", "")}


def test_a_download_from_an_old_page_accepts_only_what_it_showed(cohort, tab):
    show(tab, cohort)
    save(cohort.masks / "good.nii.gz", two_cubes(2))
    press(tab, "> > j a j a")
    download(tab, qc := cohort.root / "qc.csv")
    assert judged(cohort, qc) == ["", "accept"]
    show(tab, cohort, qc=qc)
    summary = "__proto__: accept, <i>bone: accept lapsed: the mask has changed"
    assert summary in column(tab, "Verdict")


def test_an_accept_of_the_new_mask_in_another_browser_holds(cohort, tab):
    show(tab, cohort)
    press(tab, "a")
    save(cohort.masks / f"{MARKUP}.nii.gz", np.roll(two_cubes(), 1, 1))
    digest = page_data(show(tab, cohort).report_file)["cases"][0]["digests"][0][0]
    download(tab, qc := cohort.root / "qc.csv")
    quoted = MARKUP.replace('"', '""')
    for cell, words in [("", "accept, lapsed for <i>bone, __proto__"), (digest, "accept")]:
        qc.write_text(f'case,name,verdict,note,mask\n"{quoted}",,accept,,{cell}', encoding="utf-8")
        show(tab, cohort, qc=dated(qc, 60))
        assert column(tab, "Verdict")[0] == words


def test_what_the_second_release_stored_in_the_browser_still_holds(cohort, tab):
    key = page_data(show(tab, cohort).report_file)["storageKey"]
    seen = file_hash(cohort.masks / "good.nii.gz")[:16]
    entry = {"case": "good", "name": "", "verdict": "accept", "note": "", "mask": seen}
    tab.evaluate(
        "([key, entry]) => localStorage.setItem(key, JSON.stringify(entry))",
        [f'hqrf-qc:{key}:["good",""]', entry | {"time": 1, "isDownloaded": False}],
    )
    reload(tab)
    assert column(tab, "Verdict") == ["", "", "accept"]
    download(tab, qc := cohort.root / "qc.csv")
    assert judged(cohort, qc) == ["accept", "accept"]


def test_a_report_without_the_file_keeps_what_was_read_from_it(cohort, tab):
    show(tab, cohort)
    press(tab, "> a")
    qc = write_qc(cohort, "007,,reject,\ngood,nowhere,edit,why", 60)
    hqrf.report(cohort.masks, cohort.manifest, pictures=0, qc=qc)  # and nobody opens it
    qc.unlink()
    show(tab, cohort)
    said = {("007", ""): ("reject", ""), ("good", "nowhere"): ("edit", "why")}
    assert download(tab, qc) == said


def test_a_mask_that_was_marked_for_editing_is_shown_as_corrected_since(cohort, tab):
    show(tab, cohort)
    press(tab, "e > e")
    download(tab, qc := cohort.root / "qc.csv")
    tab.evaluate("localStorage.clear()")
    save(cohort.masks / "007.nii.gz", two_cubes(2))
    show(tab, cohort, qc=dated(qc, 60))
    assert column(tab, "Verdict") == ["edit", "edit (corrected since)", ""]
    tab.select_option("#filter", "changed since judged")
    assert column(tab, "Case") == ["007"]


def test_the_page_and_python_agree_on_which_verdicts_stand(tmp_path, tab):
    digests = {"": ["whole"], "a": ["own", "predicted"], "b": ["other"]}
    said = [
        None,
        *itertools.product(["accept", "edit", "reject"], ["whole", "own", "predicted", "x"]),
    ]
    rows = {
        str(n): [Verdict(*v, k) for k, v in zip(("", "a"), two, strict=True) if v]
        for n, two in enumerate(itertools.product(said, said))
    }
    cases = [CaseSummary(name, (1, 1), digests=digests) for name in rows]
    show_cases(tab, tmp_path, ["a", "b"], cases, verdicts=rows)
    nonce = tab.evaluate("document.querySelector('[type=module]').nonce")
    tab.evaluate(ADD_MODULE, [nonce, STANDING])
    on_page = tab.wait_for_selector("output", state="attached").text_content().split(",")
    classes = ClassMap(Classes.from_names({1: "a", 2: "b"}))
    in_python = (Verdicts.of(own, classes, MaskDigests(digests)) for own in rows.values())
    assert on_page == [one.on(name) for one in in_python for name in "ab"]


def test_a_rejected_outlier_is_marked_and_in_no_median(tmp_path, tab):
    cases = [CaseSummary(name, (ml,), digests={"": [name], "a": ["x"]}) for name, ml in VOLUMES]
    show_cases(tab, tmp_path, ["a"], cases, verdicts={"huge": [Verdict("reject", "huge")]})
    tab.locator("#plots").scroll_into_view_if_needed()
    expect(tab.locator("#plots .group")).to_have_text(["all (3, 1 rejected): median 20.0"])
    assert column(tab, "Volume (ml), median", "classes") == ["20.0"]
    assert tab.locator("circle.rejected").text_content().startswith("huge")
    tab.locator("#cases").get_by_role("button", name="large").click()
    press(tab, "r")
    tab.locator("#plots").scroll_into_view_if_needed()
    expect(tab.locator("#plots .group")).to_have_text(["all (2, 2 rejected): median 15.0"])
    assert column(tab, "Volume (ml), median", "classes") == ["15.0"]


@pytest.mark.parametrize("is_recorded", [True, False])
def test_a_verdict_follows_a_class_that_gets_a_name(tmp_path, tab, is_recorded):
    cohort, qc = Cohort(tmp_path).add("good", two_cubes()), tmp_path / "qc.csv"
    show(tab, cohort)
    press(tab, "a j j r")
    assert download(tab, qc)["good", "label_2"] == ("reject", "")
    if is_recorded:
        judged(cohort, qc)
        tab.evaluate("localStorage.clear()")
    show(tab, cohort, config=cohort.config("classes: {1: bone, 2: disc}"))
    assert download(tab, qc) == {("good", ""): ("accept", ""), ("good", "disc"): ("reject", "")}


def test_a_recorded_verdict_that_is_cleared_on_the_page_is_withdrawn(cohort, tab):
    show(tab, cohort, qc=write_qc(cohort, "good,,reject,", -60))
    press(tab, "> > x")
    download(tab, qc := cohort.root / "qc.csv")
    assert judged(cohort, qc) == ["", ""]


def test_space_after_a_click_and_an_arrow_judges_nothing(cohort, tab):
    show(tab, cohort)
    tab.click("#verdict [value=reject]")
    press(tab, "> Space Enter")
    tab.focus("#verdict [value=reject]")
    press(tab, "> Space Enter")
    assert column(tab, "Verdict") == ["reject", "", ""]


def test_a_large_cohort_is_paged_and_no_key_judges_a_case_out_of_sight(tmp_path, tab):
    volumes = np.random.default_rng(0).uniform(1, 9, (2000, 7)).round(3)
    cases = [CaseSummary(f"s{i}", tuple(own), (0.9,) * 7) for i, own in enumerate(volumes)]
    show_cases(tab, tmp_path, list("abcdefg"), cases)
    tab.locator("#cases").get_by_role("button", name="g", exact=True).click()
    tab.click("#page-on")
    assert column(tab, "g") == [f"{value:.3f}" for value in np.sort(volumes[:, 6])[25:50]]
    tab.evaluate("document.activeElement.blur(); scrollTo(0, 1e6)")
    press(tab, "r")
    assert tab.text_content("#status") == "0 of 2,000 cases judged"


def test_the_manifests_columns_sort_split_and_filter_by_what_they_hold(tmp_path, tab):
    cells = {
        "z": ["NA", "-10", "-2", "-0.5", "1.25", "1,5", *map(str, range(2, 26))],
        "site": [str(101 + i % 15) for i in range(30)],
        "place": [f"University Hospital of {i % 15}" for i in range(30)],
        "sex": ["male", "female", "female"] * 10,
    }
    names = [f"s{i}" for i in range(30)]
    cases = [CaseSummary(name, (1,)) for name in random.Random(0).sample(names, 30)]
    covariates = {key: dict(zip(names, own, strict=True)) for key, own in cells.items()}
    show_cases(tab, tmp_path, ["a"], cases, covariates=covariates)
    tab.locator("#cases").get_by_role("button", name="z", exact=True).click()
    assert column(tab, "z") == cells["z"][1:26]
    quartiles = ["-10 to 4 (8)", "5 to 11 (7)", "12 to 18 (7)", "19 to 25 (7)", "not given (1)"]
    assert split_by(tab, "z") == quartiles
    assert split_by(tab, "place") == [f"{name} (2)" for name in cells["place"][:15]]
    assert split_by(tab, "site") == [f"{code} (2)" for code in range(101, 116)]
    tab.check("#quartiles")
    assert tab.locator("#plots .group").count() == 4
    tab.fill("#search", "male")
    assert column(tab, "sex") == ["male"] * 10
    tab.fill("#search", "")
    tab.select_option("#column", "site")
    tab.select_option("#value", "103")
    assert column(tab, "Case") == ["s2", "s17"]


def test_all_can_be_read_in_a_small_window(tmp_path, tab):
    names = [f"biceps_femoris_{number}" for number in range(7)]
    flags = [Flag.of(code, name=n) for n in names for code in ("low_confidence", "unusual_volume")]
    figures = {"fat_fraction": (0.1,) * 7, "dice": (0.9,) * 7, "at_edge": names}
    figures |= dict.fromkeys(["labelled_ml", "reference_ml"], (1234.5,) * 7)
    figures["fat_by_side"] = (SideFat(0.1, 0.1, is_pair=True),) * 7
    case = CaseSummary("thigh_001", (1234.5,) * 7, (0.9,) * 7, tuple(flags), **figures)
    file = {"thigh_001": [Verdict("edit", "earlier", names[0])]}
    show_cases(tab, tmp_path, names, [case], verdicts=file)
    expect(tab.locator("#structures td").last).to_be_in_viewport(ratio=0.95)
    assert tab.evaluate(CLIPPED) == []
    tab.locator("#cases td").last.scroll_into_view_if_needed()
    assert tab.evaluate("document.querySelector('#cohort .wide').scrollLeft") > 500
    expect(tab.locator("#cases").get_by_text("thigh_001")).to_be_in_viewport(ratio=0.99)


def test_the_drawn_slices_of_a_finished_mask_are_marked(cohort, tab):
    slices = np.flatnonzero(two_cubes().any(axis=(0, 1)))[[0, 3]].tolist()
    shutil.rmtree(cohort.masks / "records/history/good")
    assert hqrf.finish(cohort.masks, cohort.manifest, case="good", slices=slices).masks
    show(tab, cohort, case="good", split="val")
    expect(tab.locator("#drawn-slices option")).to_have_text(list(map(str, slices)))
    tab.fill("#slice", str(slices[0]))
    expect(tab.locator("#drawn")).to_contain_text(f"Drawn by hand: {CLASSES[1]}")
    tab.fill("#slice", str(slices[0] + 1))
    expect(tab.locator("#drawn")).to_have_text("This slice was not drawn.")
