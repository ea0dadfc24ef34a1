"""How many random sensors `calibrate geometry` gets right, refuses, and gets wrong."""

import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from benchmarks.common import print_table, sized
from tests.finding import verdict_on

SEEDS = range(2000, sized(2200, 2001))


def main() -> None:
    verdicts: Counter[str] = Counter()
    with ProcessPoolExecutor() as pool:
        for seed, (verdict, words) in zip(SEEDS, pool.map(verdict_on, SEEDS), strict=True):
            verdicts[verdict] += 1
            if verdict != "right":
                print(f"Seed {seed} is {verdict}: {words}", file=sys.stderr)
    print_table(["Right", "Refused", "Wrong"], [[str(verdicts[name]) for name in ("right", "refused", "wrong")]])


if __name__ == "__main__":
    main()
