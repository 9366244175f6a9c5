"""Draw what each of jaxasc.ops does to the same input.

python -m examples.operators
"""

from pathlib import Path

import numpy as np
from matplotlib import pyplot

from jaxasc import ops


def main(output: Path = Path("out/operators.png")) -> pyplot.Figure:
    y = np.array([0.2, -0.4, 0.5, 0.1, 1.4, 1.1, 1.6, 0.6, 0.9, 2.1, 1.3, 1.8])
    weights = {
        "softmax(y, cap=0.15)": ops.softmax(y, cap=0.15),
        "entmax(y, alpha=1.5)": ops.entmax(y, alpha=1.5),
        "sparsemax(y)": ops.sparsemax(y),
        "soft_top_k(y, k=4)": ops.soft_top_k(y, k=4),
        "soft_rank(y, 0.2)": ops.soft_rank(y, 0.2),
    }
    fits = {
        "project_permutahedron(y, y / 2)": ops.project_permutahedron(y, y / 2),
        "soft_sort(y, 8)": ops.soft_sort(y, 8),
        "isotonic(y)": ops.isotonic(y),
        "total_variation(y, 0.5)": ops.total_variation(y, 0.5),
    }
    figure, grid = pyplot.subplots(3, 3, figsize=(11, 7), sharex=True, layout="constrained")
    for axes, (title, result) in zip(grid.flat, (weights | fits).items(), strict=True):
        if title in fits:
            axes.plot(y, "o", color="0.6", markersize=4)
            axes.plot(result, drawstyle="steps-mid")
        else:
            axes.bar(range(len(y)), result)
        axes.set_title(title, family="monospace", size=11)
    figure.suptitle("The same input y, shown as grey dots, through each operator")
    output.parent.mkdir(exist_ok=True)
    figure.savefig(output, dpi=80)
    return figure


if __name__ == "__main__":
    main()
