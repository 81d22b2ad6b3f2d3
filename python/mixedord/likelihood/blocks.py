"""The independent blocks of a crossed model: sets of groups that share no row with the rest."""

import numpy as np

from mixedord import _core
from mixedord.design.info import DesignInfo
from mixedord.design.matrices import Grouping
from mixedord.errors import ModelError, listing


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


def check_summed(blocks: Grouping, units: int, subject: str) -> None:
    """The kernel has `units`, and must have one for each block."""
    if units != len(blocks.keys):
        raise ModelError(
            f"{subject} needs the crossed likelihood block by block, and this method of "
            "integration takes all the blocks at once. Pass intmethod='laplace', which sums them "
            "one by one wherever the exact factor fits in 2 GiB."
        )
