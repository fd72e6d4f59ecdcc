"""Each code's generator, from the formulas in docs/format.md."""

from collections.abc import Callable
from functools import cache

Rows = list[list[int]]
Weight = Callable[[int, int, int, int], int]


@cache
def mul(a: int, b: int) -> int:
    return 0 if b == 0 else a * (b & 1) ^ mul(a << 1 ^ 0x11D * (a >> 7), b >> 1)


def power(a: int, exponent: int) -> int:
    return 1 if exponent == 0 else mul(a, power(a, exponent - 1))


@cache
def div(a: int, b: int) -> int:
    return next(quotient for quotient in range(256) if mul(quotient, b) == a)


def cauchy(rows: int, i: int, j: int) -> int:
    return div(mul(i ^ rows, rows + j), mul(i ^ (rows + j), rows))


def gray(radix: int, digits: int) -> list[list[int]]:
    def digit(count: int) -> int:
        return radix - 1 - count % radix if count // radix % 2 else count % radix

    return [[digit(plane // radix**d) for d in range(digits)] for plane in range(radix**digits)]


def unit(index: int, width: int) -> list[int]:
    return [int(column == index) for column in range(width)]


def total(terms: list[tuple[int, list[int]]]) -> list[int]:
    row = [0] * len(terms[0][1])
    for weight, term in terms:
        row = [cell ^ mul(weight, other) for cell, other in zip(row, term)]
    return row


def systematic(k: int, r: int, planes: int, weight: Weight) -> Rows:
    parity = [[weight(m, j, i, t) for i in range(k) for t in range(planes)] for m in range(r) for j in range(planes)]
    return [unit(index, k * planes) for index in range(k * planes)] + parity


def clay(k: int, r: int) -> Rows:
    columns = -(-(k + r) // r)
    zeros, order, first_parity = columns * r - k - r, gray(r, columns), (columns - 1) * r
    width = k * len(order)

    def partner(node: int, z: list[int]) -> tuple[int, list[int]]:
        x, y = node % r, node // r
        return y * r + z[y], z[:y] + [x] + z[y + 1:]

    def stored(node: int, z: list[int]) -> list[int]:
        if node < first_parity:
            return unit((node - zeros) * len(order) + order.index(z), width)
        if partner(node, z)[0] == node:
            return uncoupled(node, z)
        return total([(div(1, 5), uncoupled(node, z)), (div(2, 5), uncoupled(*partner(node, z)))])

    def uncoupled(node: int, z: list[int]) -> list[int]:
        if node >= first_parity:
            return total([(cauchy(r, node - first_parity, other), uncoupled(other, z)) for other in range(first_parity)])
        return total([(1, stored(node, z)), (2 * (partner(node, z)[0] != node), stored(*partner(node, z)))])

    return [stored(node, z) for node in range(zeros, columns * r) for z in order]


def aligned(k: int, r: int, drawn: bytes) -> Weight:
    def weight(m: int, j: int, i: int, t: int) -> int:
        own = drawn[m * (2 * r + k):]
        p0, q0, p, q, kappa = drawn, drawn[r:], own, own[r:], own[2 * r + i]
        if m == 0 or i >= r:
            return 0 if j != t else 1 if m == 0 else mul(kappa, div(q0[t], q[t]) if i == r else div(p0[t], p[t]))
        if t == i or j not in (i, t):
            return mul(kappa, div(p0[i], p[i])) if j == t else 0
        a, b = mul(kappa, p0[t]), mul(mul(kappa, q0[t]), div(mul(p0[i], q[i]), mul(q0[i], p[i])))
        other = t if j == i else i
        return div(mul(a, q[other]) ^ mul(b, p[other]), mul(p[i], q[t]) ^ mul(p[t], q[i]))

    return weight


def transfer(k: int, r: int) -> Rows:
    n = k + r
    edges, width = [(a, b) for a in range(n) for b in range(a + 1, n)], k * (n - 1) - k * (k - 1) // 2
    coded = [[cauchy(len(edges) - width, i, j) for j in range(width)] for i in range(len(edges) - width)]
    rows = [unit(index, width) for index in range(width)] + coded
    return [rows[edges.index((min(a, b), max(a, b)))] for a in range(n) for b in range(n) if a != b]


def less(k: int, r: int, points: bytes) -> Rows:
    seats = [seat for group in range(r + 1) for seat in range(group, k + r, r + 1)]
    equations = [
        [power(points[seat * r + j], t) * (z in (j, seat % (r + 1))) for seat in seats for j in range(r)]
        for z in range(r) for t in range(r)
    ]
    for done, column in enumerate(range(k * r, (k + r) * r)):
        pivot = equations.pop(next(index for index in range(done, r * r) if equations[index][column]))
        pivot = total([(div(1, pivot[column]), pivot)])
        equations = [total([(1, row), (row[column], pivot)]) for row in equations]
        equations.insert(done, pivot)
    return [unit(index, k * r) for index in range(k * r)] + [row[:k * r] for row in equations]


def generator(kind: int, k: int, r: int, helpers: int, drawn: bytes, drift: dict[int, bytes]) -> Rows:
    """One row for each plane of each shard, and one column for each data plane."""
    if kind == 0:
        return systematic(k, r, 1, lambda m, j, i, t: cauchy(r, m, i))
    if kind == 1:
        return systematic(k, r, helpers - k + 1, lambda m, j, i, t: mul(2, cauchy(r, m, t)) if i == j else cauchy(r, m, i) * (t == j))
    if kind == 2:
        return clay(k, r)
    if kind == 3:
        z = gray(r, k)
        return systematic(k, r, r**k, lambda m, j, i, t: power(drawn[i], m) * (z[t] == [*z[j][:i], (z[j][i] + m) % r, *z[j][i + 1:]]))
    if kind == 4:
        return systematic(k, r, r, lambda m, j, i, t: cauchy(r, m, i) if j == t else drawn[(m * k + i) * r + t] * (j == i % r))
    if kind == 5:
        return transfer(k, r)
    if kind == 6:
        return systematic(k, r, r, aligned(k, r, drawn))
    if kind == 7:
        rows = systematic(k, r, 2, lambda m, j, i, t: cauchy(r, m, i) * (j == t))
        for shard, vector in drift.items():
            rows[2 * shard + 1][0::2] = vector
        return rows
    if kind == 9:
        return less(k, r, drawn)
    assert kind == 8
    return systematic(k, r, r, lambda m, j, i, t: power(2, i * ((m + j) % r)) * (j == t))
