"""A fit on a cluster: learn the design, divide the rows by group, and estimate as usual."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate
from typing import NamedTuple, Unpack

import polars as pl

from mixedord.design.build import DesignRequest, columns, learn_sample
from mixedord.design.info import DesignInfo
from mixedord.design.shifts import add_shifts
from mixedord.distributed.cluster import Cluster, Future, identity
from mixedord.distributed.data import RemoteData
from mixedord.distributed.partitions import Extent, Partition, changed, measure, read_partitions
from mixedord.distributed.shard import Shard, encoded
from mixedord.distributed.shuffle import regroup
from mixedord.distributed.source import Source, open_source, run_near_data
from mixedord.errors import ModelError, Notes, listing
from mixedord.estimation.data import sign, signed_step
from mixedord.estimation.pipeline import Estimation, design_request, estimate_on
from mixedord.likelihood.integration import Integration
from mixedord.options.model import ModelOptions
from mixedord.parameters.model import check_size
from mixedord.parameters.sums import find_origin, glimpse_step
from mixedord.specification import Specification


@dataclass(frozen=True)
class RemoteEstimation(Estimation):
    source: Source | None = None

    def refit(
        self, rule: Integration | None = None, /, **changes: Unpack[ModelOptions]
    ) -> Estimation:
        options = self.specification.options | changes
        return estimate_remotely(replace(self.specification, options=options), self.source, rule)


def estimate_remotely(
    specification: Specification, data: object, rule: Integration | None = None
) -> Estimation:
    options = specification.options.copy()
    cluster = Cluster(options.pop("client"))
    if options.get("survey") is not None:
        raise ModelError(
            "survey= needs the whole design in one place, so it cannot be used with client=. Pass "
            "weights=mo.pweight(...) and vce=mo.cluster(...), or fit without client=."
        )
    source = open_source(data, columns(design_request(specification)), cluster)
    # A shard's task has one of its worker's threads, unless it is told otherwise.
    options["threads"] = options.get("threads") or 1
    shards, notes = _distribute(cluster, replace(specification, options=options), source)
    estimation = estimate_on(specification, shards, shards, notes, rule)
    return RemoteEstimation(**vars(estimation), source=source)


def _distribute(
    cluster: Cluster, specification: Specification, source: Source
) -> tuple[RemoteData, Notes]:
    learned = run_near_data(source, cluster, partial(_learn, design_request(specification)))
    design = learned.design
    check_size(design, specification.options.get("covariance"))
    count = learned.rows
    screen = partial(_screen, specification, design) if count < learned.extent.rows else identity
    if learned.shifted is not None:
        source = learned.shifted
    partitions, heights = read_partitions(cluster, source, learned.extent, screen)
    if sum(heights) != count:
        raise changed()
    glimpse, signed = (
        encoded(specification, design, _spaced(cluster, partitions, heights, step))
        for step in (glimpse_step(count), signed_step(count))
    )

    if design.levels:
        partitions = regroup(cluster, partitions, heights, design.levels[0].keys)
    else:
        partitions = [
            partition for partition, height in zip(partitions, heights, strict=True) if height
        ]
    origin = find_origin(design, glimpse)
    shards = cluster.map(partial(Shard, specification, design, origin), partitions)
    return RemoteData(cluster, shards, design, origin, sign(signed, count)), learned.notes


class _Learned(NamedTuple):
    design: DesignInfo
    notes: Notes
    rows: int  # of the sample
    shifted: Source | None  # the source with its lags and leads, if it has any
    extent: Extent


def _learn(request: DesignRequest, source: Source) -> _Learned:
    notes = Notes()
    design, sample = learn_sample(request, source, notes)
    if design.crossed or (design.levels and not design.levels[0].keys):
        raise ModelError(
            f"The random effects of {listing(level.name for level in design.levels)} are crossed. "
            "Their likelihood is not computed as a sum over groups that workers could share. "
            "Fit without client=, or keep only nested random terms."
        )
    shifted = add_shifts(source, design) if design.shifts else None  # type: ignore[type-var]
    return _Learned(
        design, notes, sample.count, shifted, measure(source if shifted is None else shifted)
    )


def _screen(specification: Specification, design: DesignInfo, frame: pl.DataFrame) -> pl.DataFrame:
    return frame.filter(encoded(specification, design, frame).sample)


def _spaced(
    cluster: Cluster, partitions: list[Future], heights: list[int], step: int
) -> pl.DataFrame:
    """Every `step`th row of the sample: those that a local fit would look at."""
    offsets = [-before % step for before in accumulate(heights[:-1], initial=0)]
    return pl.concat(cluster.ask(partial(_every, step), partitions, offsets))


def _every(step: int, partition: Partition, offset: int) -> pl.DataFrame:
    return partition.frame.gather_every(step, offset)
