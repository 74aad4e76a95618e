"""`[estimate]`"""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from mtwatch.config.table import Positive, Share, Table

Method = Literal["auto", "ss", "rr", "sns-ls-ls", "sns-rr-ls", "sns-rr-rr", "array"]


class Estimate(Table):
    method: Method = "auto"
    selection: Literal["adaptive", "paper", "off"] = "adaptive"
    coherence_min: Share = 0.0
    coherence_max: Share = 1.0
    polarisation: bool = True
    md_threshold: Positive = 3.33
    shortest_period_s: Positive | None = None
    longest_period_s: Positive = 50000.0
    buffer_windows: Annotated[int, Field(ge=512, le=1_000_000)] = 8192
    every_s: Positive = 60.0
    intervals_s: list[Annotated[int, Field(ge=1, le=10**9)]] = [3600, 86400, 30 * 86400]

    @model_validator(mode="after")
    def _check_ranges(self) -> Self:
        if self.coherence_min >= self.coherence_max:
            raise ValueError("coherence_min must be less than coherence_max")
        if (self.shortest_period_s or 0) >= self.longest_period_s:
            raise ValueError("shortest_period_s must be less than longest_period_s")
        return self
