"""`python -m benchmarks [PART ...]` prints the table of docs/performance.md."""

import sys

from benchmarks import growth, rounding, solving

PARTS = {
    "rounding": rounding.rows,
    "paper": solving.paper_rows,
    "poisson": solving.poisson_rows,
    "costs": solving.cost_rows,
    "size": growth.size_rows,
    "start": growth.start_rows,
}

if not set(sys.argv[1:]) <= set(PARTS):
    sys.exit(f"the parts are {', '.join(PARTS)}")
print("| work | beside | measured | target |\n| --- | --- | --- | --- |")
for part in sys.argv[1:] or PARTS:
    for row in PARTS[part]():
        verdict = {True: ", met", False: ", **missed**", None: ""}[row.met]
        print(f"| {row.work} | {row.beside} | {row.measured} | {row.target}{verdict} |", flush=True)
