"""Users' tables in, checked panels out. Nothing here imports torch."""

from torchfsv.data._activity import count_idle_days, has_traded, is_active, stale_cells
from torchfsv.data._clock import at_weekend, wall_clock
from torchfsv.data._ecb import FLOATING_CURRENCIES, ecb_rates
from torchfsv.data._label_encoding import decode_labels, encode_labels
from torchfsv.data._labels import as_dates, cell_label, date_position, label
from torchfsv.data._later_returns import refuse_other_unit, screen_later_returns
from torchfsv.data._panel import Panel, as_panel
from torchfsv.data._reading._encoding import decode_text
from torchfsv.data._reading._numbers import parse_number
from torchfsv.data._reading._options import ReadOptions, checked_options
from torchfsv.data._reading._read import Reading, read_returns, read_tables
from torchfsv.data._reading._sources import Source
from torchfsv.data._reading._words import unguarded
from torchfsv.data._returns import log_returns
from torchfsv.data._rows import as_rows, column_names, later_dates, named_regressors
from torchfsv.data._screens import FEWEST_RETURNS, fittable
from torchfsv.data._spacing import warn_of_spacing
from torchfsv.data._table import as_regressors, as_table, from_polars

__all__ = [
    "FEWEST_RETURNS",
    "FLOATING_CURRENCIES",
    "Panel",
    "ReadOptions",
    "Reading",
    "Source",
    "as_dates",
    "as_panel",
    "as_regressors",
    "as_rows",
    "as_table",
    "at_weekend",
    "cell_label",
    "checked_options",
    "column_names",
    "count_idle_days",
    "date_position",
    "decode_labels",
    "decode_text",
    "ecb_rates",
    "encode_labels",
    "fittable",
    "from_polars",
    "has_traded",
    "is_active",
    "label",
    "later_dates",
    "log_returns",
    "named_regressors",
    "parse_number",
    "read_returns",
    "read_tables",
    "refuse_other_unit",
    "screen_later_returns",
    "stale_cells",
    "unguarded",
    "wall_clock",
    "warn_of_spacing",
]
