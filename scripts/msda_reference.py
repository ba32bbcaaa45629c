"""Compare the solver with the solutions of the MSDA authors' R packages."""

import json
import sys
from pathlib import Path

import numpy as np

from hqrf.forest import msda


def errors(path: Path) -> list[float]:
    """The largest difference in θ at each penalty of one problem."""
    problem = json.loads(path.read_text())
    x, labels = np.ascontiguousarray(np.transpose(problem["X"])), np.array(problem["y"]) - 1
    means, covariance = msda.class_moments(x, labels, labels.max() + 1)
    found = []
    for solution in problem["solutions"]:
        theta, _ = msda.solve(covariance, means[1:] - means[0], solution["lambda"], 1e-12, 100_000)
        found.append(float(np.abs(theta.T - np.reshape(solution["theta"], theta.T.shape)).max()))
    return found


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit("usage: msda_reference.py DATA, a folder that holds msda/*.json")
    all_errors = [error for path in Path(sys.argv[1]).glob("msda/*.json") for error in errors(path)]
    if not all_errors:
        sys.exit(f"{sys.argv[1]} holds no msda/*.json.")
    print(f"{len(all_errors)} solutions, largest difference {max(all_errors):.1e}")
    sys.exit(max(all_errors) > 1e-6)
