import errno

import pytest

from podstep import PodstepError
from podstep_builder import atomic


def test_the_old_file_stays_until_the_new_one_is_whole(tmp_path):
    target = tmp_path / "new folder" / "result.csv"
    atomic.write_text(target, "old\r\n°")
    with atomic.replacing(target) as draft:
        draft.write_text("new")
        assert draft.suffix == ".csv"
        assert target.read_bytes() == "old\r\n°".encode()
    assert [path.read_text() for path in target.parent.iterdir()] == ["new"]


@pytest.mark.parametrize(
    ("fault", "raised"),
    [(OSError(errno.ENOSPC, "No space"), PodstepError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_failure_leaves_the_old_file_and_nothing_else(tmp_path, fault, raised):
    atomic.write_text(tmp_path / "a", "old")
    with pytest.raises(raised), atomic.replacing(tmp_path / "a") as draft:
        draft.write_text("half")
        raise fault
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_link_is_written_through(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "file")
    atomic.write_text(tmp_path / "link", "new")
    assert (tmp_path / "file").read_text() == "new"


def test_a_folder_is_not_replaced(tmp_path):
    with pytest.raises(PodstepError, match="is a folder"):
        atomic.write_text(tmp_path, "text")
