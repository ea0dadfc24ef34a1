"""Where a layout puts its subapertures, and whether their cells fit the frame."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import islice, product

from wfs_server.errors import ConfigError, RegionOutsideError

XY = tuple[float, float]


def _square_grid(side: int) -> list[tuple[int, XY]]:
    steps = range(1 - side, side, 2)
    return [(i * i + j * j, (i / 2, j / 2)) for j in steps for i in steps]


def _nearest(points: list[tuple[int, XY]], count: int) -> list[XY]:
    """The `count` points of least norm, by row and then by x. A part ring fills in opposite pairs."""
    ranked = sorted(points, key=lambda point: (point[0], round(math.atan2(point[1][1], point[1][0]) % math.pi, 9)))
    return sorted((point for _, point in ranked[:count]), key=lambda point: (point[1], point[0]))


def unit_lattice(layout: str, count: int) -> list[XY]:
    """The points of a lattice of pitch 1, by row and then by x.

    A hexagonal lattice fills a circle. A square one fills a square when `count` is a square number, else a circle.
    """
    side = math.isqrt(count)
    if layout == "hex":
        steps = range(-side - 2, side + 3)
        grid = [(i * i + i * j + j * j, (i + j / 2, j * math.sqrt(3) / 2)) for j in steps for i in steps]
        return _nearest(grid, count)
    if side * side == count:
        return [point for _, point in _square_grid(side)]
    # An odd count has a point at the centre, and an even count has a corner there.
    return _nearest(_square_grid(2 * side + 4 + count % 2), count)


def lattice_centres(layout: str, count: int, pitch: float, centre: XY, rotation: float) -> list[XY]:
    """Centres in px. A positive `rotation`, in degrees, turns +x toward +y."""
    cos, sin = pitch * math.cos(math.radians(rotation)), pitch * math.sin(math.radians(rotation))
    return [(centre[0] + cos * x - sin * y, centre[1] + sin * x + cos * y) for x, y in unit_lattice(layout, count)]


def cell_origin(centre: float, side: int) -> int:
    """The first pixel of the `side` px square that is most nearly centred on `centre`."""
    return math.floor(centre - (side - 1) / 2 + 0.5)


_MOST_PAIRS = 20_000
"""Of the cells that overlap, the closest of so many pairs is named. Centres in one heap make millions."""


def _close_pairs(centres: Sequence[XY], cell: int) -> Iterator[tuple[float, int, int]]:
    buckets: dict[tuple[float, float], list[int]] = defaultdict(list)
    for index, (x, y) in enumerate(centres):
        column, row = x // cell, y // cell
        for key in product((column - 1, column, column + 1), (row - 1, row, row + 1)):
            for other in buckets.get(key, ()):
                distance = max(abs(x - centres[other][0]), abs(y - centres[other][1]))
                if distance < cell - 1e-6:
                    yield distance, other, index
        buckets[column, row].append(index)


def check_cells(centres: Sequence[XY], cell: int, shape: tuple[int, int], pitch: float | None) -> None:
    """Raise ConfigError if cells overlap or leave the frame. `pitch` is None for listed centres."""
    closest = min(islice(_close_pairs(centres, cell), _MOST_PAIRS), default=None)
    if closest and pitch and closest[0] > 0:
        raise ConfigError(
            f"geometry.pitch = {pitch:g} makes the {cell} px cells overlap.",
            f"Use a pitch of {math.ceil(pitch * cell / closest[0] - 1e-6)} or more, or a smaller sensor.search.",
        )
    if closest:
        raise ConfigError(
            f"geometry.centres puts subapertures {closest[1]} and {closest[2]} {closest[0]:.1f} px apart, so their "
            f"{cell} px cells overlap.",
            "Move them apart, or use a smaller sensor.search or sensor.window.",
        )
    rows, columns = shape
    for index, (x, y) in enumerate(centres):
        inside = 0 <= x < columns and 0 <= y < rows
        if not (inside and 0 <= cell_origin(x, cell) <= columns - cell and 0 <= cell_origin(y, cell) <= rows - cell):
            keys = "geometry.centre or geometry.pitch" if pitch else "geometry.centres"
            raise ConfigError(
                f"the {cell} px cell of subaperture {index}, at ({x:.1f}, {y:.1f}), leaves the frame of "
                f"camera.shape = [{rows}, {columns}].",
                f"Correct {keys}, or use a larger camera.shape.",
            )


def field_of(regions: Sequence[XY], cell: int) -> tuple[int, int]:
    """The width and height of the rectangle about a subaperture's centre that holds the cells of `regions`."""
    width, height = (cell + math.ceil(2 * max(map(abs, axis))) for axis in zip(*regions, strict=True))
    return width, height


def check_regions(centres: Sequence[XY], regions: Sequence[XY], cell: int, shape: tuple[int, int]) -> None:
    """Raise RegionOutsideError if a region's window or search reaches into a neighbour's field, or out of the frame."""

    def crowded(some: Sequence[XY]) -> bool:
        width, height = field_of(some, cell)
        return any(_close_pairs([(x, y * width / height) for x, y in centres], width))

    def outside(dx: float, dy: float) -> bool:
        return not all(
            0 <= cell_origin(x + dx, cell) <= shape[1] - cell and 0 <= cell_origin(y + dy, cell) <= shape[0] - cell
            for x, y in centres
        )

    if not any(map(any, regions)):
        return
    too_wide = max(abs(value) for region in regions for value in region) > max(shape) or crowded(regions)
    for number, (dx, dy) in enumerate(regions):
        beyond = max(abs(dx), abs(dy)) > max(shape) or outside(dx, dy)
        if beyond or (too_wide and crowded(regions[: number + 1])):
            raise RegionOutsideError(
                f"sensor.regions[{number}] = [{dx:g}, {dy:g}] leaves the subaperture's cell: region {number}, with its "
                f"{cell} px of window and search, reaches {'out of the frame' if beyond else 'into a neighbour'}.",
                "Move it inward, or use a smaller sensor.window or sensor.search.",
            )
