import hashlib
import os
import pickle
import pickletools

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from hypothesis.extra import numpy as arrays

from hqrf.core.errors import DataError
from hqrf.io.model_file import read_model_file, write_model_file

RECORD = {"name": "ü", "trees": [{"cuts": np.arange(6.0).reshape(2, 3)}, (1, None, True)]}
HEAD = b"\x80\x04}(\x8c\x06format\x8c\x0ahqrf-model\x8c\x07versionK\x01\x8c\x06record"

leaves = st.one_of(
    *(st.none(), st.booleans(), st.integers(), st.floats(), st.text(), st.binary()),
    arrays.arrays(
        st.sampled_from(["?", "u1", "<i4", ">i4", "<f4", ">f8"]),
        arrays.array_shapes(min_dims=0, min_side=0),
    ),
)
trees = st.recursive(
    leaves,
    lambda inner: st.lists(inner) | st.tuples(inner, inner) | st.dictionaries(st.text(), inner),
    max_leaves=8,
)


def sealed(record_opcodes):
    """A file with a valid checksum around any opcodes."""
    body = HEAD + record_opcodes + b"\x8c\x06sha256C\x20"
    return body + hashlib.sha256(body).digest() + b"u."


def read(folder, data):
    (folder / "model.pkl").write_bytes(data)
    return read_model_file(folder / "model.pkl")[0]


@settings(derandomize=True, database=None, deadline=None)
@given(trees)
def test_round_trip(tmp_path_factory, tree):
    path = tmp_path_factory.mktemp("model") / "model.pkl"
    write_model_file(path, {"tree": tree})
    np.testing.assert_equal(read_model_file(path)[0], {"tree": tree})


def test_arrays_come_back_ready_for_kernels(tmp_path):
    stored = np.arange(60000, dtype=">i4").reshape(200, 300).T
    write_model_file(tmp_path / "a.pkl", {"a": stored})
    array = read_model_file(tmp_path / "a.pkl")[0]["a"]
    assert np.array_equal(array, stored)
    assert array.dtype == np.int32
    assert array.flags.c_contiguous and array.flags.writeable and array.flags.aligned


def test_it_is_a_plain_protocol_4_pickle(tmp_path):
    write_model_file(tmp_path / "a.pkl", RECORD)
    data = (tmp_path / "a.pkl").read_bytes()
    assert data[:2] == b"\x80\x04"
    assert not [op.name for op, _, _ in pickletools.genops(data) if "GLOBAL" in op.name]
    assert pickle.loads(data)["record"]["trees"][0]["cuts"]["shape"] == [2, 3]


def test_bytes_do_not_depend_on_which_values_are_shared(tmp_path):
    shared = ["liver", 1.5]
    write_model_file(tmp_path / "a.pkl", {"x": shared, "y": shared})
    write_model_file(tmp_path / "b.pkl", {"x": ["liver", 1.5], "y": ["LIVER".lower(), 1.5]})
    assert (tmp_path / "a.pkl").read_bytes() == (tmp_path / "b.pkl").read_bytes()


def test_no_code_runs(tmp_path):
    class MakesFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    for content in (MakesFolder(), {"format": "hqrf-model", "version": 1, "record": MakesFolder()}):
        with pytest.raises(DataError, match=r"another program's|ran nothing"):
            read(tmp_path, pickle.dumps(content, 4))
    assert not (tmp_path / "ran").exists()


def test_a_file_past_the_size_limit(tmp_path):
    with (tmp_path / "a.pkl").open("wb") as file:
        file.truncate(2**30 + 1)
    with pytest.raises(DataError, match="limit of 1 GiB"):
        read_model_file(tmp_path / "a.pkl")


def test_a_newer_version_is_named(tmp_path):
    with pytest.raises(DataError, match="newer hqrf: its format is 5"):
        read(tmp_path, pickle.dumps({"format": "hqrf-model", "version": 5}, 5))


def test_every_cut_and_changed_byte_is_noticed(tmp_path):
    write_model_file(tmp_path / "a.pkl", RECORD)
    data = (tmp_path / "a.pkl").read_bytes()
    for place in range(len(data)):
        changed = data[:place] + bytes([data[place] ^ 1]) + data[place + 1 :]
        for damaged in (data[:place], changed):
            with pytest.raises(DataError):
                read(tmp_path, damaged)


@pytest.mark.parametrize(
    ("opcodes", "cause"),
    [
        (b"}r\xff\xff\xff\x7f", "LONG_BINPUT"),
        (b"]\x94h\x00\x86", "no shared values"),
        (b"\x8e" + (2**50).to_bytes(8, "little"), "truncated"),
        (b"}K\x01)" + b"\x85" * 100_000 + b"s", "levels of nesting"),
        (b"})" + b"\x85" * 100_000 + b"Ns", "keys to be"),
        (b"]" * 600_000, "at most 500,000 values"),
    ],
    ids=["memo", "shared", "length", "deep", "deep key", "many"],
)
def test_small_files_cannot_claim_much_memory(tmp_path, opcodes, cause):
    assert read(tmp_path, sealed(b"}")) == {}
    with pytest.raises(DataError, match=cause):
        read(tmp_path, sealed(opcodes))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # pickletools, on garbled escapes
def test_mutations_under_a_valid_checksum_raise_nothing_else(tmp_path):
    write_model_file(tmp_path / "a.pkl", RECORD)
    opcodes = (tmp_path / "a.pkl").read_bytes().partition(b"record")[2][:-44]
    np.testing.assert_equal(read(tmp_path, sealed(opcodes)), RECORD)
    rng, refused = np.random.default_rng(0), 0
    for _ in range(1500):
        mutated = bytearray(opcodes)
        mutated[rng.integers(len(mutated))] = rng.integers(256)
        try:
            read(tmp_path, sealed(bytes(mutated)))
        except DataError:
            refused += 1
    assert 0 < refused < 1500
