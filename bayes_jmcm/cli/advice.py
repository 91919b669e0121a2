"""Translate the Python options that a message recommends into command-line flags."""

import re
from argparse import Namespace

# Each entry is a pattern in a message, the equivalent flag, and where the flag applies: the name of
# a command, or of an argument that the running command must have.
_FLAGS = [
    (r'\b(missing|family|covariance)="(\w+)"', r"--\1 \2", "covariance"),
    (r"\bbj\.Poisson(?=\()", "--family poisson", "family"),
    (r"\bbj\.NegativeBinomial(?=\()", "--family negative_binomial", "family"),
    (r"\bbj\.Binomial(?=\()", "--family binomial", "family"),
    (r"\bbj\.BetaBinomial(?=\()", "--family beta_binomial", "family"),
    (r"\bzero_inflated\b", "--zero-inflated", "zero_inflated"),
    (r"\bknown_groups\b", "--known-groups", "known_groups"),
    (r"\bschedule=", "--schedule", "schedule"),
    (r"\bnugget=True", "--nugget", "nugget"),
    (r"\bmax_lag\b", "--max-lag", "max_lag"),
    (r'bj\.HPC\(link="arctan"\)', "--bounded-angles", "bounded_angles"),
    (r"\btarget_accept=([\d.]*\d)", r"--target-accept \1", "target_accept"),
    (r"\bsample\(\)|(?<=fit_map or )sample|(?<=fit_smooth or )sample", "--method nuts", "method"),
    (r"\bfit_map\b", "--method map", "fit"),
    (r"\brobust\(\)", "--sandwich", "fit"),
    (r"\brobust\(\)", "--inference CR2", "trial"),
    (r"(?<=Give )reference\b", "--reference", "trial"),
    (r"\bkenward_roger\(\)", "--inference kenward-roger", "inference"),
    (r"\bfit_smooth\b", "--method smooth", "lorelogram"),
    (r"""\bshrinkage=["']mse["']""", "--shrinkage mse", "lorelogram"),
]


def with_flags(message: object, arguments: Namespace) -> str:
    """Return the message, followed by the flags for any Python options that it mentions.

    The message itself is not rewritten, since it may quote the user's own column names.
    """
    flags = {
        match[0].rstrip("="): match.expand(flag)
        for pattern, flag, owner in _FLAGS
        if owner == arguments.command or owner in arguments
        for match in re.finditer(pattern, str(message))
    }
    if not flags:
        return str(message)
    translations = ", and ".join(f"{python} is {flag}" for python, flag in flags.items())
    return f"{message} (Here, {translations}.)"
