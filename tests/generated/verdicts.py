"""A problem with its truth, and whether an answer to it holds."""

import math
import warnings
from typing import NamedTuple

import gpu_fpt as fpt
from gpu_fpt._deadline import now

TRUTH_RTOL = 1e-7
_STEP_BIAS = 0.02  # what `judge_walkers` allows for its time step


class Known(NamedTuple):
    label: str
    arguments: dict
    mfpt: float
    std: float | None = None
    splitting: dict | None = None
    rtol: float = TRUTH_RTOL  # the relative error of these numbers
    dt: float | None = None  # a time step whose bias is within `_STEP_BIAS`

    @property
    def problem(self):
        return fpt.Problem(**self.arguments)


class Verdict(NamedTuple):
    word: str  # "right", "warned", "refused" or "wrong"
    miss: float = math.nan  # the distance from the truth, over the stated error
    answer: object = None
    message: str = ""
    seconds: float = 0.0  # compiling aside
    other_warnings: tuple = ()  # those that are not about accuracy, as (seconds, warning)


def _verdict(known, run):
    """`run` takes the problem, and returns an answer and its claims as (value, error, truth)."""
    caught, began = [], now()
    with warnings.catch_warnings():
        warnings.simplefilter("always", fpt.AccuracyWarning)
        warnings.showwarning = lambda warning, *_: caught.append((now() - began, warning))
        try:
            problem = known.problem
            began = now()
            answer, claims = run(problem)
        except (fpt.NoAnswerError, fpt.InputError) as error:
            answer, refusal = None, str(error)
    said = [str(warning) for _, warning in caught if isinstance(warning, fpt.AccuracyWarning)]
    others = tuple(own for own in caught if not isinstance(own[1], fpt.AccuracyWarning))
    if answer is None:
        return Verdict("refused", math.nan, None, refusal, now() - began, others)
    misses = [abs(value - true) / (error + known.rtol * true) for value, error, true in claims]
    miss = math.inf if any(map(math.isnan, misses)) else max(misses)
    word = "warned" if said else "right" if miss <= 1 else "wrong"
    return Verdict(word, miss, answer, " ".join(said), now() - began, others)


def judge(known, call, **options):
    """`solve` must hold in every number that it gives, and `estimate` in its mean."""

    def run(problem):
        answer = call(problem, progress=False, **options)
        claims = [(answer.mfpt, answer.error, known.mfpt)]
        if call is fpt.solve:
            if known.std is not None:
                claims.append((answer.std, answer.std_error, known.std))
            for name, chance in (known.splitting or {}).items():
                claims.append((answer.splitting[name], answer.splitting_error[name], chance))
        return answer, claims

    return _verdict(known, run)


def judge_walkers(known, **options):
    """`simulate` must hold in its mean and its splitting probabilities, to 4 standard errors."""

    def run(problem):
        result = fpt.simulate(problem, fpt.Langevin(known.dt), progress=False, **options)
        claims = [(result.mfpt, 4 * result.stderr + _STEP_BIAS * known.mfpt, known.mfpt)]
        for name, chance in (known.splitting or {}).items():
            noise = math.sqrt((chance * abs(1 - chance) + 1 / result.walkers) / result.walkers)
            claims.append((result.splitting[name], 4 * noise + _STEP_BIAS * chance, chance))
        return result, claims

    return _verdict(known, run)
