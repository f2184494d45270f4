"""A small Kalman filter, as the few operations that the charge estimate needs. It knows nothing of cells."""

import math
from collections.abc import Mapping, Sequence

Weights = Mapping[int, float]  # A weighted sum of states: the factor on each state that takes part.


class Kalman:
    """A state vector and its covariance."""

    def __init__(self, sigmas: Sequence[float], unlearned: int) -> None:
        """The `unlearned` state's error is allowed for, but no observation changes it."""
        self._unlearned = unlearned
        self.values = [0.0] * len(sigmas)
        self.covariance = [[0.0] * len(sigmas) for _ in sigmas]
        for state, sigma in enumerate(sigmas):
            self.covariance[state][state] = sigma**2

    def sigma(self, state: int) -> float:
        return math.sqrt(max(0.0, self.covariance[state][state]))

    def restart(self, state: int, value: float, sigma: float) -> None:
        self.scale_error(state, 0.0)
        self.values[state] = value
        self.add_process_noise(state, sigma**2)

    def detach(self, state: int) -> None:
        """Keeps the state and its uncertainty, but its error no longer tells of the others'."""
        self.restart(state, self.values[state], self.sigma(state))

    def add_process_noise(self, state: int, variance: float) -> None:
        self.covariance[state][state] += variance

    def scale_error(self, state: int, factor: float) -> None:
        covariance = self.covariance
        covariance[state] = [factor * entry for entry in covariance[state]]
        for row in covariance:
            row[state] *= factor

    def fade(self, state: int, kept: float, sigma: float) -> None:
        """Keeps a fraction of an error, and renews the rest at its usual size."""
        self.values[state] *= kept
        self.scale_error(state, kept)
        self.add_process_noise(state, (1 - kept**2) * sigma**2)

    def add(self, state: int, source: int, factor: float) -> None:
        """The state gains so many times another."""
        own_row, source_row = self.covariance[state], self.covariance[source]
        self.values[state] += factor * self.values[source]
        self.covariance[state] = [own + factor * other for own, other in zip(own_row, source_row, strict=True)]
        for row in self.covariance:
            row[state] += factor * row[source]

    def measurement_update(self, weights: Weights, innovation: float, noise: float, gate: float = math.inf) -> None:
        """A sum of states measured `innovation` more than predicted. `noise` is a variance, and `gate` is in sigmas."""
        spreads = [sum([weight * row[state] for state, weight in weights.items()]) for row in self.covariance]
        variance = noise + max(0.0, sum([weight * spreads[state] for state, weight in weights.items()]))
        bound = gate * math.sqrt(variance)
        self._learn(spreads, max(-bound, min(bound, innovation)) / variance, 1 / variance)

    def impose(self, state: int, value: float, sigma: float) -> None:
        """Sets one state and its uncertainty. The others follow, as far as their errors go with its error."""
        spreads, variance = self.covariance[state], self.covariance[state][state]
        self._learn(spreads, (value - self.values[state]) / variance, (variance - sigma**2) / variance**2)

    def gains(self, state: int) -> list[float]:
        """How far each state follows when this one is moved by one."""
        gains = [entry / self.covariance[state][state] for entry in self.covariance[state]]
        gains[self._unlearned] = 0.0
        return gains

    def _learn(self, spreads: Sequence[float], move: float, narrow: float) -> None:
        """Moves the states along `spreads`, and takes `narrow` times its square off the covariance."""
        kept = self._unlearned
        if narrow < 0:  # Nothing ever narrows the unlearned state, so nothing may widen it.
            spreads = [0.0 if state == kept else spread for state, spread in enumerate(spreads)]
        value, variance = self.values[kept], self.covariance[kept][kept]
        self.values = [value + move * spread for value, spread in zip(self.values, spreads, strict=True)]
        self.covariance = [
            [entry - narrow * own * spread for entry, spread in zip(row, spreads, strict=True)]
            for row, own in zip(self.covariance, spreads, strict=True)
        ]
        self.values[kept], self.covariance[kept][kept] = value, variance
