"""The flags for what a message advises in Python's terms."""

import re
from argparse import Namespace

# What a message says, the flag, and the one command that has it or else the argument that it sets.
_FLAGS = [
    (r'\b(missing|family|covariance)="(\w+)"', r"--\1 \2", "covariance"),
    (r"\bschedule=", "--schedule", "schedule"),
    (r"\bnugget=True", "--nugget", "nugget"),
    (r"\bmax_lag\b", "--max-lag", "max_lag"),
    (r'bj\.HPC\(link="arctan"\)', "--bounded-angles", "bounded_angles"),
    (r"\btarget_accept=([\d.]*\d)", r"--target-accept \1", "target_accept"),
    (r"\bsample\(\)|(?<=fit_map or )sample|(?<=fit_smooth or )sample", "--method nuts", "method"),
    (r"\bfit_map\b", "--method map", "fit"),
    (r"\brobust\(\)", "--sandwich", "fit"),
    (r"\bkenward_roger\(\)", "--inference kenward-roger", "inference"),
    (r"\bfit_smooth\b", "--method smooth", "lorelogram"),
    (r"""\bshrinkage=["']mse["']""", "--shrinkage mse", "lorelogram"),
]


def with_flags(message: object, arguments: Namespace) -> str:
    """The message stays as it is, since it may quote the user's own names."""
    flags = {
        found[0].rstrip("="): found.expand(flag)
        for pattern, flag, owner in _FLAGS
        if owner == arguments.command or owner in arguments
        for found in re.finditer(pattern, str(message))
    }
    if not flags:
        return str(message)
    return (
        f"{message} (Here, {', and '.join(f'{said} is {flag}' for said, flag in flags.items())}.)"
    )
