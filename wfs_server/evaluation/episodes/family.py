"""The seeded family of episodes: faults that come and go, faults from the start, and healthy runs."""

from collections.abc import Iterator
from dataclasses import replace
from typing import get_args

import numpy as np

from wfs_server.evaluation.episodes.bench import Episode, Target
from wfs_server.evaluation.episodes.disturbances import Clipping, Disturbance, RowNoise, SwappedColumns, Waves

_LOOPS = {"open loop": 0.7, "tight loop": 0.05}
"""The rms motion that each leaves, px."""


def _disturbances(random: np.random.Generator) -> dict[str, Disturbance]:
    depth, period, angle = random.uniform(0.015, 0.045), random.uniform(6, 16), random.uniform(20, 70)
    return {
        "flicker": Waves(depth=depth, period=period, angle=90),
        "herringbone": Waves(depth=depth, period=period / 1.5, angle=angle),
        "drifting fringes": Waves(depth=depth, period=period, angle=angle, cycles_per_s=random.uniform(0.5, 3)),
        "standing fringes": Waves(depth=depth, period=period, angle=angle, cycles_per_s=0),
        "row noise": RowNoise(rms=depth),
        "iris": Disturbance(stop_width=random.uniform(37, 41)),
        "swapped columns": SwappedColumns(group=int(random.choice([2, 4, 8]))),
        "clipping": Clipping(level=int(random.integers(2000, 2100))),
    }


def healthy_episodes(seed: int) -> Iterator[Episode]:
    """Yield a run with no fault for each target, in open and in tight closed loop."""
    random = np.random.default_rng((seed, 0))
    for target in get_args(Target):
        for loop, motion in _LOOPS.items():
            run = Episode(name=f"{target}, {loop}", seed=int(random.integers(2**32)), target=target, motion=motion)
            yield replace(run, roughness=random.uniform(0.5, 1.2), rate_hz=10.0, seconds=20.0)


def ageing_episodes(seed: int) -> Iterator[Episode]:
    """Yield runs in which the granulation changes wholly, which only renewal can follow."""
    random = np.random.default_rng((seed, 1))
    ageing = Episode(name="ageing", seed=int(random.integers(2**32)), lifetime_s=16.0, seconds=18.0)
    yield ageing
    yield replace(ageing, name="ageing in poor seeing", roughness=1.5, motion=1.2)
    faint = Waves(depth=0.01, period=random.uniform(6, 16), angle=90)
    yield replace(ageing, name="ageing under faint flicker", disturbance=faint, start_s=0.0, end_s=np.inf)


def faulty_episodes(seed: int) -> Iterator[Episode]:
    """Yield a run for each disturbance that comes and goes, and one in which it is there from the start."""
    random = np.random.default_rng((seed, 2))
    for name, disturbance in _disturbances(random).items():
        passing = Episode(name=name, seed=int(random.integers(2**32)), disturbance=disturbance)
        yield passing
        yield replace(passing, name=f"{name} from the start", start_s=0.0)


def episodes(seed: int) -> list[Episode]:
    """Return the whole family."""
    return [*healthy_episodes(seed), *ageing_episodes(seed), *faulty_episodes(seed)]
