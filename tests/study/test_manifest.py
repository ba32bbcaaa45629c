import unicodedata
from contextlib import suppress

import pytest
from hypothesis import given, settings, strategies as st

from hqrf.core.case import NO_FILE, Case
from hqrf.core.errors import ConfigError, DataError, HqrfError
from hqrf.study.cohorts.cases import read_cases
from hqrf.study.cohorts.manifest import write_manifest

CLEAN = """case,fat,water,labels,split
007,007/f.nii,007/w.nii,007/l.nii,train
Müller,m 1/f.nii,m 1/w.nii,,test
"""
seeded = settings(derandomize=True, database=None, deadline=None)


def read(folder, text, channels=None, encoding="utf-8"):
    (folder / "cases.csv").write_bytes(text.encode(encoding))
    return read_cases(folder / "cases.csv", channels)


def test_a_clean_manifest(tmp_path):
    dataset = read(tmp_path, CLEAN)
    images = (tmp_path / "007/f.nii", tmp_path / "007/w.nii")
    first = Case("007", images, ("fat", "water"), tmp_path / "007/l.nii", "train", "007")
    assert dataset.cases[0] == first
    assert dataset.cases[1].labels is None
    assert dataset.select("train") == (first,)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", ";"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", "\n\n,,,,\n"),
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace("/", "\\"),
        CLEAN.replace("case,fat", " Case ,FAT").replace("train", "Training").replace(",,", ",NA,"),
        "Study 12, exported on Monday\n\n" + CLEAN,
        "sep=;\n" + CLEAN.replace(",", ";"),
    ],
    ids=range(11),
)
def test_spreadsheet_forms_equal_the_clean_file(tmp_path, text, encoding):
    assert read(tmp_path, text, encoding=encoding) == read(tmp_path, CLEAN)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("name", ["Müller", "Søren", "Muñoz", "Hélène", "Šimon", "Þór", "€5", "é"])
@pytest.mark.parametrize("n_plain_rows", [0, 3000])
def test_a_lone_accented_name_is_read_as_typed(tmp_path, name, encoding, n_plain_rows):
    plain = "".join(f"25,s{n},{'scans/' * 12}a.nii\n" for n in range(n_plain_rows))
    dataset = read(tmp_path, f"BMI,case,t1\n{plain}25,{name},a.nii", encoding=encoding)
    assert dataset.cases[-1].name == name


def test_channels(tmp_path):
    text = "case,t1,age,t2\na,a.nii.gz,41,b.NRRD\nb,,50,d.nii\n"
    dataset = read(tmp_path, text)
    assert dataset.channels == ("t1", "t2")
    assert dataset.cases[0].extra == {"age": "41"}
    assert dataset.cases[1].images[0] == NO_FILE
    assert read(tmp_path, text, ["T2"]).cases[0].images == (tmp_path / "b.NRRD",)
    assert read(tmp_path, text, ()).cases[0].images == ()
    with pytest.raises(ConfigError, match=r"'fat'.*found are t1, age, t2"):
        read(tmp_path, text, ["fat"])


def test_fat_and_water_come_before_other_images(tmp_path):
    dataset = read(tmp_path, "case,pdff,water,fat\na,p.nii,w.nii,f.nii\n")
    assert dataset.channels == ("fat", "water")
    assert dataset.cases[0].extra == {"pdff": "p.nii"}


def test_one_file_for_all_channels(tmp_path):
    (case,) = read(tmp_path, "case,image\na,a.nii\n", ["fat", "water"]).cases
    assert (case.images, case.channels) == ((tmp_path / "a.nii",), ("fat", "water"))


def test_paths(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    decomposed = tmp_path / unicodedata.normalize("NFD", "Müller 你好") / "a.nii"
    decomposed.parent.mkdir()
    decomposed.touch()
    cases = read(tmp_path, "case,t1\na,~/a.nii\nb,Müller 你好/a.nii\nc,../c.nii\n").cases
    assert cases[0].images[0] == tmp_path / "home/a.nii"
    assert cases[1].images[0].samefile(decomposed)
    assert cases[2].images[0] == tmp_path.parent / "c.nii"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("case,t1\na,a.nii\nb,b.nii\nA,c.nii", "lines 2 and 4: the case A is repeated"),
        ("case,split,subject\na,train,s\nb,test,s", "lines 2 and 3: the subject s is in both"),
        ("case,t1\n../x,a.nii", r"line 2: the case name '\.\./x'"),
        ("case,t1\n,a.nii", "line 2: the case name '' is empty"),
        ("case,split\na,tset", "line 2.*Did you mean 'test'"),
        ("case,t1\na,b,c.nii", "line 2 has 3 cells"),
        ("case,t1,T1\na,b,c", "two columns named 't1'"),
        ("id,t1\na,a.nii", "no column 'case'"),
        ("case,t1\n", "lists no cases"),
        ("PK\3\4\0\0", "not a text file"),
    ],
)
def test_refusals_name_the_rows(tmp_path, text, cause):
    with pytest.raises(DataError, match=cause):
        read(tmp_path, text)


@seeded
@given(st.from_regex(r"[=+@<0a你-][a-z0-9 ,;\"'=+<>ü]{0,8}[a-z0-9>]", fullmatch=True))
def test_a_written_manifest_is_read_back(tmp_path_factory, name):
    folder = tmp_path_factory.mktemp("manifest")
    case = Case(name, (folder / name / "a.nii",), ("t1",), folder.parent / "l.nii", "val")
    write_manifest(folder / "cases.csv", [case], ["t1"])
    assert read_cases(folder / "cases.csv").cases == (case,)


@seeded
@given(st.integers(0, len(CLEAN)), st.binary(max_size=6))
def test_a_mutated_manifest_gives_safe_names_or_a_message(tmp_path_factory, place, junk):
    path = tmp_path_factory.mktemp("manifest") / "cases.csv"
    path.write_bytes(CLEAN.encode()[:place] + junk + CLEAN.encode()[place:])
    with suppress(HqrfError):
        assert all(
            (path.parent / case.name).parent == path.parent for case in read_cases(path).cases
        )


@pytest.mark.parametrize("name", ["CON", "a:b", "nul.1", "Com3", "why?", "Jr."])
def test_a_name_that_windows_cannot_write_is_refused_there(tmp_path, monkeypatch, name):
    text = f"case,t1\n{name},a.nii\ncontrol,b.nii\n"
    monkeypatch.setattr("sys.platform", "linux")
    assert read(tmp_path, text).cases[0].name == name
    monkeypatch.setattr("sys.platform", "win32")
    with pytest.raises(DataError, match=r"line 2: .* on Windows") as error:
        read(tmp_path, text)
    assert "line 3" not in str(error.value)
