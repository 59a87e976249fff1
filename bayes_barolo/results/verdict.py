"""Whether the galaxy is a rotating disc at all."""

from dataclasses import dataclass, replace

import numpy as np

from .._optimise import maximise
from ..fitting.posterior import Outcome
from ..likelihood.alternatives import alternative_evidences, untempered
from ..likelihood.set_up import SetUp
from .checks import PAIR, UNRESOLVED, is_one_of_a_pair, is_unresolved
from .misfit import Misfit

_DECISIVE = 5.0  # in ln Z: odds of 150 to 1, which leaves room for the estimates' own errors
_HOPELESS = 40.0  # another model this far behind in ln Z need not be fitted to the end
_FAR_BEHIND = 200.0  # in ln Z: no refit of the disc could bring such a rival within reach
_STILL = 0.5  # of the line's width: a source that is seen to turn more slowly than this does not rotate
_DISTURBED = 0.25  # irregular motions, over the rotation along the line of sight: more than arms stream by
_MISSED = 0.15  # of the detected signal's sum of squares: the residual is then 40% of the signal


@dataclass(frozen=True)
class Verdict:
    word: str
    reason: str
    evidence: dict[str, float]

    @property
    def warnings(self) -> list[str]:
        if self.word in ("disc", "undecided"):
            return []
        if self.reason == PAIR:
            return [f'The verdict is "{self.word}". {self.reason}']
        return [f'The verdict is "{self.word}", so do not read these rings as a rotation curve. {self.reason}']


def judge(set_up: SetUp, outcome: Outcome, samples: np.ndarray, misfit: Misfit, missed: float) -> Verdict:
    """`misfit` and the `missed` share of the signal are those of the first cube."""
    tracers = set_up.tracers
    if is_one_of_a_pair(tracers[0].observation):
        return Verdict("two sources", PAIR, {})
    if all(is_unresolved(one.observation) for one in tracers):
        return Verdict("unresolved", UNRESOLVED, {})
    if any(not one.galaxy.light for one in tracers):
        return Verdict("undecided", "Other models are not weighed with norm (--norm) none.", {})
    if not all(one.observation.cube._has_maps for one in tracers):
        return Verdict("undecided", "Other models are not weighed against a slit, which cannot tell them apart.", {})
    evidence = _evidences(set_up, outcome)
    pair, still = evidence["two sources"], evidence["not rotating"]

    first = tracers[0]
    rows = first.galaxy.at(np.array([first.observation.guess.enclosing(0.7)])).rows(first.own(samples))
    seen = np.broadcast_to(rows["vrot"] * np.sin(np.radians(rows["inc"])), (len(samples), 1))
    width = np.sqrt(rows["vdisp"] ** 2 + first.operator.instrument.line_variance)
    slow, speed = np.quantile(np.abs(seen) / width, 0.95) < _STILL, abs(float(np.median(seen)))
    if pair > max(0, still) + _DECISIVE:
        word, reason = "two sources", "Two separate sources fit better than one disc."
        if first.options.mass is not None or first.options.fixed or first.options.free is not None:
            reason += " What you fixed, or the mass model, may be what holds the disc back."
    elif slow and still > -_DECISIVE:
        word, most = "not rotating", np.quantile(np.abs(seen), 0.95)
        reason = f"Along the line of sight it turns at under {most:.0f} km/s (95%); it may be face-on."
    elif missed > _MISSED:
        word, reason = "disturbed", f"The best disc misses {min(missed, 1):.0%} of the detected signal."
    elif misfit.velocity > _DISTURBED * speed:
        word = "disturbed"
        reason = f"Its irregular motions are {misfit.velocity:.0f} km/s, beside a rotation of {speed:.0f}."
    elif max(pair, still) < -_DECISIVE:
        word, reason = "disc", "One rotating disc fits better than two sources, and than one that does not rotate."
    else:
        other = "two sources" if pair > still else "a source that does not rotate"
        word, reason = "undecided", f"These data cannot tell a rotating disc from {other}."
    return Verdict(word, reason, evidence)


def _evidences(set_up: SetUp, outcome: Outcome) -> dict[str, float]:
    """ln Z of each rival less the disc's. All three have the same untempered ln L."""
    problem, tracers, disc = outcome.problem, set_up.tracers, outcome.log_evidence
    best = problem.vectors(outcome.best[None])[0]
    own = [model.log_likelihood(best[None])[0] for model in problem.models]
    occam = sum(own) - disc
    rivals = [
        alternative_evidences(one, best, at - occam - _HOPELESS, problem.threads) for one, at in zip(tracers, own)
    ]
    rivals_total = {name: sum(one[name] for one in rivals) for name in rivals[0]}
    if any(model.term.second_order for model in problem.models) and max(rivals_total.values()) > disc - _FAR_BEHIND:
        exact = replace(problem, models=[untempered(tracer.model) for tracer in tracers])
        disc = maximise(exact, outcome.best, 0.5).log_evidence
    return {"disc": 0.0} | {name: value - disc for name, value in rivals_total.items()}
