"""`python -m torchsar.experiments.benchmarks [NAME ...]` prints the table of docs/benchmarks.md."""

import sys
from importlib import import_module

from torchsar.core.errors import InputError, unknown

from .harness import Row

BENCHMARKS = (
    "core",
    "release",
    "defaults",
    "kernels",
    "autofocus",
    "exact_range",
    "dictionary",
    "fused_lasso",
    "anisotropy",
    "dedr",
    "learned",
    "joint",
    "covariance",
    "volumes",
    "stripmap",
    "maps",
    "gradients",
    "training",
    "scaling",
)


def main(names: list[str]) -> None:
    for name in names:
        if name not in BENCHMARKS:
            raise unknown("benchmark", name, BENCHMARKS)
    print("| " + " | ".join(Row._fields) + " |\n" + "|---" * len(Row._fields) + "|")
    for name in names or BENCHMARKS:
        for row in import_module(f"{__package__}.{name}").run():
            print("| " + " | ".join(row) + " |", flush=True)


if __name__ == "__main__":
    try:
        main(sys.argv[1:])
    except InputError as error:
        sys.exit(f"error: {error}")
