import inspect
import json
import re
import shlex
from pathlib import Path

import click
import pytest
from click.testing import CliRunner

import hqrf
from hqrf.cli import commands
from tests.tiny import CONFIG, write_task

ROOT = Path(__file__).parents[2]
FUNCTIONS = {"import": "import_scans", "open": "open_workbench"}


def run(line, status=0):
    result = CliRunner().invoke(commands, shlex.split(line), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    return hqrf.train(write_task(tmp_path_factory.mktemp("task")), jobs=1)


@pytest.fixture(autouse=True)
def task(tmp_path, monkeypatch):
    write_task(tmp_path)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("name", commands.commands)
def test_each_command_has_a_valid_example(name):
    examples = re.findall(rf"^ +hqrf {name}(.*)$", run(f"{name} --help").stdout, re.MULTILINE)
    assert examples
    for example in examples:
        commands.commands[name].make_context(name, shlex.split(example))


@pytest.mark.parametrize("name", commands.commands)
def test_each_command_is_a_function_with_the_same_parameters(name):
    options = {parameter.name for parameter in commands.commands[name].params}
    parameters = set(inspect.signature(getattr(hqrf, FUNCTIONS.get(name, name))).parameters)
    assert options - parameters <= {"as_json", "images"}
    assert parameters <= options


def test_the_manual_names_every_option():
    manual = (ROOT / "docs/commands.md").read_text()
    for command in commands.commands.values():
        assert f"hqrf {command.name}" in manual
        for option in command.params:
            assert not isinstance(option, click.Option) or option.opts[-1] in manual


def test_from_a_folder_of_scans_to_a_table_and_a_report(tmp_path, monkeypatch):
    (tmp_path / "cases.csv").unlink()
    (tmp_path / "s3/labels.nii.gz").unlink()
    (tmp_path / "study").mkdir()
    monkeypatch.chdir(tmp_path / "study")
    assert "Cases: 4, of which 3 with labels" in run("init ..").stderr
    config = Path("config.yaml")
    quick = re.sub(r"# (trees|copies): \w+", r"\1: 2", config.read_text())
    config.write_text(quick)
    assert "0 problems found" in run("check config.yaml -j 1").stdout
    for step in ("pyramid", "extract", "train"):
        assert run(f"{step} config.yaml -j 1").stdout == ""
    assert "Wrote 4 masks" in run("predict runs/config/model.pkl cases.csv -o masks -j 1").stderr
    mean = run("evaluate masks cases.csv -j 1").stdout.splitlines()[-1].split()
    assert mean[0] == "mean" and float(mean[1]) > 0.9
    assert "Wrote 8 rows" in run("measure masks cases.csv -o table.csv -j 1").stderr
    run("report masks cases.csv --pictures 1 -j 1")
    assert "s3" in Path("masks/report.html").read_text()


def test_the_papers_commands():
    Path("config.yaml").write_text(CONFIG + "method: paper")
    run("tune config.yaml --minutes 1e-6 -j 1")
    run("train run/tuned.yaml -j 1")
    assert json.loads(run("inspect run/model.pkl --json").stdout)["method"] == "paper"
    assert "fat bar" in run("inspect run/model.pkl").stdout
    run("export run/model.pkl cases.csv --split test -o samples -j 1")
    assert Path("samples/s3/layer1.npz").exists()


def test_crossval_prints_intervals():
    table = run("crossval config.yaml --folds 2 -j 1").stdout
    assert re.search(r"^cube +\d\.\d{3} \(\d\.\d{3} to \d\.\d{3}\)", table, re.MULTILINE)


def test_one_scan(model):
    run(f"predict {model} --image fat=s3/fat.nii.gz --image water=s3/water.nii.gz -o a.nii -j 1")
    assert Path("a.nii").exists()


def test_a_bad_case_gives_status_1(model):
    Path("s1/fat.nii.gz").write_bytes(b"broken")
    for line in (f"predict {model} cases.csv -o masks", "check config.yaml", "train config.yaml"):
        assert re.search(r"Error: case s1: .*fat\.nii\.gz is not", run(f"{line} -j 1", 1).stderr)
    assert len(list(Path("masks").glob("*.nii.gz"))) == 3
    assert not Path("run/model.pkl").exists()


@pytest.mark.parametrize(
    ("line", "status", "cause"),
    [
        ("train missing.yaml", 2, "No such file"),
        ("train cases.csv", 2, "expected keys"),
        ("train config.yaml --jobs 0", 2, "--jobs"),
        ("init .", 2, "--overwrite"),
        ("predict {model} -o masks", 2, "either CASES"),
        ("predict {model} cases.csv --image fat=a -o masks", 2, "either CASES"),
        ("predict {model} --image a.nii -o m.nii", 2, "NAME=FILE"),
        ("predict {model} --image fat=a --image fat=b -o m.nii", 2, "twice"),
        ("predict {model} missing.csv -o masks", 1, "No such file"),
        ("predict {model} cases.csv -o cases.csv", 1, "cannot write"),
        ("predict config.yaml cases.csv -o masks", 1, "not an hqrf model"),
        ("predict s0 cases.csv -o masks", 1, "is a folder"),
        ("evaluate nowhere cases.csv", 1, "No such file"),
    ],
)
def test_mistakes_get_a_message_and_their_status(model, line, status, cause):
    result = run(line.format(model=model), status)
    assert cause in result.stderr
    assert result.stdout == ""
    assert not Path("masks").exists()
