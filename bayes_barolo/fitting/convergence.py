"""Has a set of chains converged?

These are the rank-normalised split R-hat and bulk effective size of Vehtari et al. (2021). The tests hold them to
ArviZ's, which is not used here because importing it takes 2 s, as long as a small fit's whole chain.
"""

import numpy as np
from scipy import fft, special

# A chain must be this many autocorrelation times long before that time is believed.
TRUSTED_LENGTH = 20
ENOUGH = 110  # effective samples for laplace: a Gaussian's median is then good to σ/8, and its width to 7%
WORST_R_HAT = 1.05  # many short chains reach 1.03 by chance
_WORST_NUISANCE_R_HAT = 1.1


def chain_statistics(chains: np.ndarray) -> dict[str, np.ndarray]:
    """Autocorrelation time, effective sample size and R-hat of each parameter in (walker, step, parameter)."""
    half = chains.shape[1] // 2
    halves = np.concatenate([chains[:, :half], chains[:, -half:]])
    scores, folded = _normal_scores(halves), _normal_scores(np.abs(halves - np.median(halves, axis=(0, 1))))
    time = _autocorrelation_time(scores)
    r_hat = np.maximum(_r_hat(scores), _r_hat(folded))
    return {"autocorrelation_time": time, "effective_samples": len(halves) * half / time, "r_hat": r_hat}


def converged(statistics: dict[str, np.ndarray], of_interest: np.ndarray, steps: int, effective_samples: int) -> bool:
    """Nuisance parameters are not quoted, and need only be mixing."""
    effective, time, r_hat = (statistics[name] for name in ("effective_samples", "autocorrelation_time", "r_hat"))
    quoted = (effective >= effective_samples) & (steps >= TRUSTED_LENGTH * time) & (r_hat <= WORST_R_HAT)
    mixing = (effective >= min(effective_samples, ENOUGH)) & (r_hat <= _WORST_NUISANCE_R_HAT)
    return bool(np.where(of_interest, quoted, mixing).all())


def _normal_scores(chains: np.ndarray) -> np.ndarray:
    ranks = []
    for values in chains.reshape(-1, chains.shape[2]).T:
        _, which, ties = np.unique(values, return_inverse=True, return_counts=True)
        ranks.append(special.ndtri((np.cumsum(ties) - (ties - 1) / 2 - 0.375) / (len(values) + 0.25))[which])
    return np.array(ranks).T.reshape(chains.shape)


def _variances(chains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Within the chains, and overall."""
    within = np.maximum(chains.var(1, ddof=1).mean(0), 1e-300)
    return within, within * (1 - 1 / chains.shape[1]) + chains.mean(1).var(0, ddof=1)


def _r_hat(chains: np.ndarray) -> np.ndarray:
    within, overall = _variances(chains)
    return np.sqrt(overall / within)


def _autocorrelation_time(chains: np.ndarray) -> np.ndarray:
    steps, (within, overall) = chains.shape[1], _variances(chains)
    power = np.abs(fft.rfft(chains - chains.mean(1, keepdims=True), 2 * steps, axis=1)) ** 2
    correlation = 1 - (within - fft.irfft(power.mean(0), axis=0)[:steps] / steps) / overall
    correlation[0] = 1
    pairs = correlation[: max((steps - 1) // 2, 1) * 2].reshape(-1, 2, chains.shape[2])
    # Geyer's sequence: the pairs before the first that is negative, or the last; and then that one's even term.
    sums = pairs.sum(1)
    end = np.where((sums <= 0).any(0), (sums <= 0).argmax(0), len(sums) - 1)
    before = np.where(np.arange(len(sums))[:, None] < end, np.minimum.accumulate(sums), 0).sum(0)
    last = np.maximum(pairs[end, 0, np.arange(len(end))], 0)
    return np.maximum(2 * before - 1 + last, 1 / np.log10(chains[..., 0].size))
