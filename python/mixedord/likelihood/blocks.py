"""The independent blocks of a crossed model: sets of groups that share no row with the rest."""

import numpy as np

from mixedord import _core
from mixedord.arrays import Floats
from mixedord.design.info import DesignInfo
from mixedord.design.matrices import Grouping
from mixedord.errors import ModelError, Notes, listing

# What robust standard errors are expected to be, as a share of the right ones, where the blocks are
# unequal. Below the first there is a warning, and below the second they are refused.
_TOO_SHORT = 0.9
_USELESS = 0.5


def independent_blocks(groups: tuple[Grouping, ...]) -> Grouping:
    """Numbered as the kernel's units are. A block has the keys of its first group of level 0."""
    of_group = _core.independent_blocks([grouping.codes for grouping in groups])
    firsts = np.unique(of_group, return_index=True)[1]
    return Grouping(of_group[groups[0].codes], groups[0].keys[firsts], ())


def check_several(design: DesignInfo, blocks: Grouping, subject: str, remedy: str) -> None:
    """`subject` is what needs them, such as "vce='robust'"."""
    if len(blocks.keys) == 1:
        raise ModelError(
            f"{subject} needs independent blocks of groups, and the rows tie all the crossed "
            f"groups of {listing(level.name for level in design.levels)} into one. {remedy}"
        )


def check_even(sizes: Floats, copies: Floats, subject: str, remedy: str, notes: Notes) -> None:
    """`sizes` has the rows of each of several blocks, and `copies` its frequency weight.

    The blocks' scores sum to zero, so that of a block with nearly all the rows is nearly zero, and
    shows nothing of its variance. For a mean, the sandwich's expectation is the true variance times
    (1 - the sum of the blocks' squared shares) G / (G - 1).
    """
    count = copies.sum()
    shares = sizes / (sizes @ copies)
    expected = np.sqrt((1 - shares**2 @ copies) * count / (count - 1))
    if expected >= _TOO_SHORT:
        return
    sentence = (
        f"{subject} needs independent blocks of groups that are of like size, and the largest of "
        f"these {count:,.0f} has {shares.max():.1%} of the rows."
    )
    if expected < _USELESS:
        raise ModelError(f"{sentence} {remedy}")
    notes.warn(
        f"{sentence} Do not trust the standard errors: robust ones would be about "
        f"{1 - expected:.0%} too small. {remedy}"
    )


def check_summed(blocks: Grouping, units: int, subject: str) -> None:
    """The kernel has `units`, and must have one for each block."""
    if units != len(blocks.keys):
        raise ModelError(
            f"{subject} needs the crossed likelihood block by block, and this method of "
            "integration takes all the blocks at once. Pass intmethod='laplace', which sums them "
            "one by one wherever the exact factor fits in 2 GiB."
        )
