"""statsmodels' keywords: each is honoured, has no bearing on the answer, or is refused."""

from collections.abc import Mapping
from typing import Any

from statsmodels.tsa.statespace.kalman_filter import FILTER_CONCENTRATED

# These choose how statsmodels computes an answer. The engine gives the same answer in its own way.
_HOW = {"complex_step", "approx_complex_step", "approx_centered", "method", "score_method", "hessian_method"}
_HOW |= {"filter_method", "inversion_method", "stability_method", "conserve_memory", "low_memory", "tolerance"}
_HOW |= {"smoother_output", "smooth_method", "transformed", "includes_fixed"}
# These would change the answer, unless they are zero or None.
_REFUSED = {
    "loglikelihood_burn": 'use initial_state="diffuse", or sum loglikeobs over the rows that should count',
    "filter_timing": "initial_state always describes x[0]",
    "filter_concentrated": "give the scale a parameter of its own",
    "results_class": "the results are the model's own class",
    "results_wrapper_class": "the results are the model's own class",
}


def refuse_unheeded(options: Mapping[str, Any] | None) -> None:
    """Refuse the keywords that the engine would have to ignore."""
    for name, value in (options or {}).items():
        if name == "filter_method" and value and value & FILTER_CONCENTRATED:
            name = "filter_concentrated"
        if name in _REFUSED and value:
            raise NotImplementedError(f"the engine has no {name}; {_REFUSED[name]}")
        if name not in _HOW and name not in _REFUSED:
            raise TypeError(f"unexpected option {name!r}")


def read_flags(args: tuple[Any, ...], kwargs: dict[str, Any], **defaults: Any) -> dict[str, Any]:
    """Merge options given by position, by keyword or, as statsmodels' optimisers do, in one dict."""
    given = args[0] if args and isinstance(args[0], dict) else dict(zip(defaults, args, strict=False))
    refuse_unheeded(given | kwargs)
    return defaults | given | kwargs
