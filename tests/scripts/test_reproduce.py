import shutil

from reproduce import reproduce

from tests.tiny import write_case, write_task


def test_only_what_is_out_of_date_is_redone(tmp_path):
    def run():
        rows = reproduce(tmp_path / "cases.csv", tmp_path / "out", minutes=1e-9)
        return rows, (tmp_path / "out" / "model.pkl").stat().st_mtime_ns

    write_task(tmp_path, n_train=4, n_test=0)
    rows, written = run()
    table = {name: (paper, ours) for name, paper, ours in rows}
    assert table["lambda 3"][0] == "0.52"
    assert float(table["test Dice, refine graph"][1]) > 0.5

    shutil.rmtree(tmp_path / "out" / "masks-graph")
    assert run() == (rows, written)
    assert list((tmp_path / "out" / "masks-graph").glob("*.nii.gz"))

    write_case(tmp_path / "s0", seed=9)
    assert run()[1] != written
