"""The rows behind a fit, which a saved or pickled one no longer has."""

from collections.abc import Iterable
from dataclasses import dataclass

import polars as pl

from mixedord.arrays import Flags, Floats
from mixedord.data.frames import as_frame, is_rereadable
from mixedord.design.survey import SUBPOP
from mixedord.errors import DataError, ModelError, listing
from mixedord.estimation.data import LocalData
from mixedord.estimation.pipeline import Estimation
from mixedord.estimation.responses import with_responses
from mixedord.results import Results


@dataclass(frozen=True)
class Training:
    estimation: Estimation
    source: object  # the data as given, for columns that the model did not read

    @property
    def local(self) -> LocalData:
        data = self.estimation.solver.data
        if not isinstance(data, LocalData):
            raise ModelError("The rows of a distributed fit stay on the workers. Pass data=.")
        return data

    @property
    def sample(self) -> Flags:
        return self.local.rows.sample

    @property
    def weights(self) -> Floats | None:
        """How much of the population each row in the sample stands for. Rescaling serves only the
        likelihood, so it is undone."""
        unscaled = self.local.weights.unscaled
        return self.local.overall if unscaled is None else unscaled.on_rows(self.local.rows)

    def completed(self, results: Results) -> Results:
        """The fit's record, with what the standard errors of predictions need."""
        return with_responses(results, self.estimation.solver, self.estimation.solved)

    def given(self) -> object:
        """The data as given, or the model's columns if a stream may have been used up."""
        fitted = self.frame().drop(SUBPOP, strict=False)
        is_table = hasattr(self.source, "num_rows")
        return self.source if is_table or is_rereadable(self.source) else fitted

    def frame(self, more: Iterable[str] = ()) -> pl.DataFrame:
        """All the input rows, with the model's columns as fitted and `more` beside them."""
        rows, frame = len(self.sample), self.estimation.frame
        assert frame is not None
        if missing := [name for name in dict.fromkeys(more) if name not in frame]:
            # The source may have been sorted or edited, and a query's order can vary by run.
            fitted = frame.drop(SUBPOP, strict=False)
            again = as_frame(self.source, [*missing, *fitted.columns])
            if again.height != rows or not all(again[x.name].equals(x) for x in fitted):
                raise DataError(
                    f"The model did not read {listing(missing)}, and the data's rows have changed "
                    "in value or order since the fit. Fit again, or pass the data as data=."
                )
            return frame.hstack([again[name] for name in missing])
        return frame
