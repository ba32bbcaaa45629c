"""``python -m hqrf.cli.job``: the process in which the workbench trains, predicts or measures."""

from hqrf.cli.process import prepare_process

if __name__ == "__main__":
    prepare_process()
    from hqrf.workbench.jobs import work

    work()
