"""The report, which is written again after each case."""

import dataclasses
from pathlib import Path
from typing import NamedTuple

_COLUMNS = {
    "Answers": ["Case", "Precision", "Path", "Error", "In the gradient", "First call", "Verdict"],
    "Times": [
        "Case",
        "Against",
        "Shape",
        "Path",
        "First call",
        "Our ns",
        "Its ns",
        "Times as fast",
    ],
}
_METHODS = {
    "Answers": "Errors are relative, to the JAX implementation in float64 on the CPU. That of the "
    "answer is the worst row's. That of the gradient holds for nine rows in ten.",
    "Times": "Each is the best of several, in float32, for one variable.",
}


class Row(NamedTuple):
    cells: list[str]
    passed: bool


class Skipped(Exception):
    """The case needs a package that is missing."""


@dataclasses.dataclass
class Report:
    path: Path
    heading: str = ""
    rows: dict[str, list[list[str]]] = dataclasses.field(default_factory=dict)
    passed: int = 0
    failed: int = 0

    def add(self, table: str, labels: list[str], row: Row) -> None:
        cells = [*labels, *row.cells]
        self.rows.setdefault(table, []).append(cells + [""] * (len(_COLUMNS[table]) - len(cells)))
        self.passed, self.failed = self.passed + row.passed, self.failed + (not row.passed)
        print(" | ".join(cells), flush=True)
        self.write("The run has not ended.")

    def write(self, closing: str) -> None:
        lines = ["# jaxasc on this device", "", self.heading, "", closing]
        for table, rows in self.rows.items():
            lines += ["", f"## {table}", "", _METHODS[table], ""]
            rule = ["---"] * len(_COLUMNS[table])
            lines += [f"| {' | '.join(cells)} |" for cells in (_COLUMNS[table], rule, *rows)]
        self.path.write_text("\n".join(lines) + "\n")
