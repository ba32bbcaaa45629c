from dataclasses import replace
from pathlib import Path

from click.testing import CliRunner

import hqrf
from hqrf.cli import commands
from hqrf.methods.model import read_model
from hqrf.methods.paragraph import methods_paragraph
from tests.tiny import write_task

FORMAT_1 = Path(__file__).parents[1] / "fixtures/format-1"


def test_the_paragraph_holds_the_models_own_settings(tmp_path):
    config = write_task(tmp_path)
    config.write_text(f"{config.read_text()}seed: 41\n")
    model = hqrf.train(config)
    facts = hqrf.inspect(model)
    text = CliRunner().invoke(commands, ["inspect", str(model), "--methods"]).output
    assert text == f"{hqrf.inspect(model, methods=True)}\n"
    for words in (
        f"hqrf {hqrf.__version__} on 3 labelled scans.",
        f"registration of {facts['atlases']} atlases",
        f"of depth up to {facts['settings']['depth']})",
        "one factor for fat and water",
        "seed was 41.",
    ):
        assert words in text
    assert "N4" not in text and "augmented" not in text


def test_an_old_model_claims_only_what_it_did():
    cascade = hqrf.inspect(FORMAT_1 / "cascade.pkl", methods=True)
    assert "hqrf 0.1.0 on 4 labelled scans" in cascade and "atlas" not in cascade
    assert "Cells of 20 and 10 mm" in cascade and "(54 trees" in cascade and "graph" in cascade
    assert "was 0.77 (classes: 0.74 to 0.81)" in cascade
    paper = hqrf.inspect(FORMAT_1 / "n4-resampled/paper.pkl", methods=True)
    assert "Patches 6 and 3 voxels wide" in paper and "(N4)" in paper and "Dice" not in paper


def test_the_paragraph_says_how_the_labels_came_about():
    model = read_model(FORMAT_1 / "cascade.pkl")
    more = {"n_subjects": 3, "adopted": {"edited": 2}, "drawn_slices": "spaced"}
    text = methods_paragraph(replace(model, origin=model.origin | more))
    for words in ("4 labelled scans of 3 subjects", "some slices only", "model (2 corrected)"):
        assert words in text
