import zipfile

import numpy as np
import pytest

from ibmsim.results import archive

ARRAYS = {
    "0/0/tree.σ": np.linspace(0, 1, 7),
    "0/0/empty": np.empty((0, 3)),
    "0/1/column": np.arange(12.0).reshape(4, 3)[:, 1],
    "0/1/fortran": np.asfortranarray(np.arange(6).reshape(2, 3)),
    "0/records/flag": np.array([True, False]),
    "scalar": np.array(2**64 - 1, np.uint64),
}


def write(path, arrays):
    with open(path, "wb") as file:
        for key, array in arrays.items():
            file.writelines(archive.encode(key, array))
    return path


def test_numpy_opens_a_sealed_file(tmp_path):
    archive.seal(path := write(tmp_path / "a.npz", ARRAYS))
    with np.load(path, allow_pickle=False) as stored:
        assert stored.files == list(ARRAYS)
        for key, array in ARRAYS.items():
            np.testing.assert_array_equal(stored[key], array, strict=True)
    with zipfile.ZipFile(path) as file:
        assert {member.date_time for member in file.infolist()} == {(1980, 1, 1, 0, 0, 0)}


def test_a_contiguous_array_is_not_copied():
    array = np.zeros(1000)
    assert np.shares_memory(np.frombuffer(archive.encode("x", array)[1]), array)


def test_a_file_cut_anywhere_gives_its_whole_members(tmp_path):
    whole = write(tmp_path / "a.npz", ARRAYS).read_bytes()
    ends = np.cumsum([sum(map(len, archive.encode(key, array))) for key, array in ARRAYS.items()])
    for size in range(0, len(whole) + 1, 7):
        (tmp_path / "cut").write_bytes(whole[:size])
        with open(tmp_path / "cut", "rb") as file:
            assert [m.key for m in archive.members(file)] == list(ARRAYS)[: np.sum(ends <= size)]


def test_a_flipped_bit_is_noticed(tmp_path):
    content = bytearray(write(path := tmp_path / "a.npz", {"x": np.ones(9)}).read_bytes())
    content[-1] ^= 1
    path.write_bytes(content)
    archive.seal(path)
    assert not archive.is_intact(path)
    with open(path, "rb") as file, pytest.raises(ValueError, match="checksum"):
        archive.load(file, next(archive.members(file)))


def test_more_members_than_a_plain_zip_holds(tmp_path):
    one = np.ones(1)
    archive.seal(path := write(tmp_path / "a.npz", {str(i): one for i in range(66_000)}))
    with np.load(path) as stored:
        assert len(stored.files) == 66_000
        assert stored["65999"] == 1
