"""The energy of one configuration. It is needed rarely, so its loop is scalar."""

import math

from kslit._data.arguments import Floats
from kslit._sums import lanes
from kslit._sums.jit import inline, kernel
from kslit._sums.pair_loops import clear, separations
from kslit._sums.system import NO_PROFILE, ONE_ROW, TABULATED, PairLaw, System


@inline
def _potential(law: PairLaw, squared: float, pair: int) -> float:
    """W, the integral of phi(r) r dr = phi ds / 2, for one `pair` of species."""
    if law.power == TABULATED:
        cells = 1 << lanes.CELL_BITS
        mantissa, octave = math.frexp(max(squared, law.floor))
        place = (2.0 * mantissa - 1.0) * cells
        row = (octave + 1022) * cells + int(place) - law.first_cell
        row = min(max(row, 0), law.cells - 1) + pair * law.cells
        c = law.table[row]
        t = place % 1.0
        width = math.ldexp(0.5 / cells, octave)
        inside = t * width * (c[0] + t * (c[1] / 2 + t * (c[2] / 3 + t * c[3] / 4)))
        below = c[0] * min(squared - law.floor, 0.0)
        return law.potential[row] + 0.5 * (inside + below)
    s = max(squared, law.floor) + law.shift
    phi = law.strength / math.sqrt(s) ** law.power
    outside = 0.5 * law.strength * math.log(s) if law.power == 2 else phi * s / (2 - law.power)
    return outside + 0.5 * phi * min(squared - law.floor, 0.0)


@inline
def pair_potential(system: System, i: int, j: int, squared: float) -> tuple[float, float]:
    """w_i w_j W(r), and the size of its terms. With a finite reach, W is zero from there on."""
    if system.law.power == NO_PROFILE or squared >= system.reach_squared:
        return 0.0, 0.0
    law = system.law
    weight = system.weights[i] * system.weights[j]
    pair = int(system.species[i] * law.kinds + system.species[j]) * (law.kinds > 1)
    inside = _potential(law, squared, pair)
    cut = system.reach_squared < math.inf
    edge = _potential(law, system.reach_squared, pair) if cut else 0.0
    return weight * (inside - edge), weight * (abs(inside) + abs(edge))


@kernel
def add_blob_energy(
    system: System, count: int, sums: Floats, value: float, size: float
) -> tuple[float, float]:
    """Complete the profile's `value` and `size`, given the neighbours' share of each density."""
    if system.bandwidth > 0.0:
        weights = system.weights
        power = system.exponent - 1.0
        for i in range(count):
            density = system.mollifier_peak * (sums[i] + weights[i])
            weight = system.blob_diffusion * weights[i]
            term = weight * (density**power / power if power else math.log(density))
            value += term
            size += abs(term) + weight
    return value, size


@kernel
def energy(system: System, x: Floats, count: int) -> tuple[float, float]:
    """E_h without the external potential, and the sum of its terms' sizes, which sets its error."""
    weights = system.weights
    squared = system.row[len(system.axes)]
    sums = system.pressure
    clear(sums, count, ONE_ROW)
    value = size = 0.0
    for i in range(count - 1):
        separations(system, x, i, count)
        for j in range(i + 1, count):
            term, its_size = pair_potential(system, i, j, squared[j])
            value += term
            size += its_size
            if squared[j] < system.near_squared:
                overlap = math.exp(-0.5 * squared[j] / system.bandwidth**2)
                sums[i] += weights[j] * overlap
                sums[j] += weights[i] * overlap
    return add_blob_energy(system, count, sums, value, size)
