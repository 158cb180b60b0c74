"""From files as people have them to a table of returns. docs/files.md states the rules.

`_file` runs the first seven stages on each file, and `_read` runs the rest.

| Stage | Modules | Gives |
|---|---|---|
| 1. Open directories and archives | `_sources` | `Source`: one table's bytes, and their format |
| 2. Decode text | `_encoding` | UTF-8 |
| 3. Find the table | `_text` (`_lines`, `_cells`), `_binary`, `_header` | `Sheet`: names and data |
| 4. Find what identifies a row | `_stamps`, `_symbols` (`_keys`) | Its time, and any asset |
| 5. Interpret the names | `_columns` | `ColumnRoles`: the values, and whose they are |
| 6. Read the numbers | `_values`, `_unnamed_fields` | Floats, and settled roles |
| 7. Arrange them | `_placement` | `Part`: a frame of dates × assets |
| 8. Join the files | `_join` | One such frame |
| 9. Take out what is no value | `_strays` | Prices, levels or returns |

`data._returns` then takes returns and puts them on a calendar, as it does for `log_returns`.

A new file format needs only stages 1 and 3: all later ones see a `Sheet`, which `_sheet` defines.

Every stage may use `_timestamps` and `_numbers`, which parse one cell; `_dates`, which parses a
column; `_words`, the vocabulary of column names; and `_options`, which holds what the user said.
`_behaviour`, with `_bars` and `_moves`, knows nothing of files: it tells fields by their numbers.

A *wide* table has a row for each date and a column for each asset. A *long* table has a row for
each date and asset, and a column of symbols. A *field* is one of several quantities that a file
gives for an asset, such as the open, the close or the volume.
"""
