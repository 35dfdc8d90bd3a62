"""Estimate the error that the resolution leaves in a run's result, for ``-verify``.

That error has two parts. One comes from the interfaces' width ε, and falls like a power of it. The other comes
from the cells across an interface, and is proportional to (h/ε)². Two *companions* of the run tell them apart. Both
have another mesh size h, and one of them also has another number of cells across an interface.

    figures      the headline figures of a state
    companions   how a companion is set up and run
    estimate     the errors, and the resolution that an accuracy needs
    verifier     all that for one run
"""
