"""Weighted least squares for a handful of unknowns, and the type of a job that is done in slices."""

import math
from collections.abc import Generator, Sequence
from operator import mul
from typing import TypeVar

Result = TypeVar("Result")
Job = Generator[None, None, Result]  # It yields after each millisecond or so of work, and returns its result.


def finish(job: Job[Result]) -> Result:
    try:
        while True:
            next(job)
    except StopIteration as end:
        result: Result = end.value
        return result


def dot(xs: Sequence[float], ys: Sequence[float]) -> float:
    total: float = sum(map(mul, xs, ys))
    return total


def solve(
    columns: Sequence[Sequence[float]], values: Sequence[float], weights: Sequence[float], priors: Sequence[float]
) -> tuple[list[float], list[float]]:
    """Each column's coefficient, and its standard deviation. With no data those are 0 and the column's prior."""
    size = len(columns)
    rows: list[list[float]] = []  # The normal equations, then an identity that becomes their inverse.
    for i, column in enumerate(columns):
        weighted = list(map(mul, column, weights))
        products = [rows[j][i] if j < i else dot(weighted, columns[j]) for j in range(size)]
        products[i] += priors[i] ** -2
        rows.append([*products, *(float(i == j) for j in range(size)), dot(weighted, values)])
    for i in range(size):
        pivot = [value / rows[i][i] for value in rows[i]]
        rows = [[value - row[i] * by for value, by in zip(row, pivot, strict=True)] for row in rows]
        rows[i] = pivot
    return [row[-1] for row in rows], [math.sqrt(abs(row[size + i])) for i, row in enumerate(rows)]
