"""Has a set of chains converged?"""

import numpy as np

# A chain must be this many autocorrelation times long before that time is believed.
TRUSTED_LENGTH = 20
WORST_R_HAT = 1.05


def chain_statistics(chains: np.ndarray) -> dict[str, np.ndarray]:
    """Autocorrelation time, effective sample size and split R-hat of each parameter in (walker, step, parameter)."""
    walkers, steps, _ = chains.shape
    # About the mean of all the walkers, so that one which is stuck lengthens the time.
    spectrum = np.fft.rfft(chains - chains.mean((0, 1)), 2 * steps, axis=1)
    covariance = np.fft.irfft(np.mean(np.abs(spectrum) ** 2, axis=0), axis=0)[:steps]
    times = 2 * np.cumsum(covariance / np.maximum(covariance[0], 1e-300), axis=0) - 1
    settled = np.arange(steps)[:, None] >= 5 * times  # Sokal's window
    time = np.maximum(times[np.where(settled.any(0), settled.argmax(0), steps - 1), np.arange(times.shape[1])], 1)
    halves = np.concatenate([chains[:, : steps // 2], chains[:, steps - steps // 2 :]])
    within = np.maximum(halves.var(1, ddof=1).mean(0), 1e-300)
    r_hat = np.sqrt(1 - 2 / steps + halves.mean(1).var(0, ddof=1) / within)
    return {"autocorrelation_time": time, "effective_samples": walkers * steps / time, "r_hat": r_hat}


def converged(statistics: dict[str, np.ndarray], steps: int, effective_samples: int) -> bool:
    return bool(
        statistics["effective_samples"].min() >= effective_samples
        and steps >= TRUSTED_LENGTH * statistics["autocorrelation_time"].max()
        and statistics["r_hat"].max() <= WORST_R_HAT
    )
