"""From files as people have them to a table of returns. docs/input.md states the rules.

`_read` runs these stages. The first five see one file at a time.

| Stage | Module | Gives |
|---|---|---|
| 1. Open directories and archives | `_sources` | `Source`: one table's bytes, and their format |
| 2. Decode text | `_encoding` | UTF-8 |
| 3. Find the table | `_text` (with `_lines`, `_cells`), `_binary` | `Sheet`: header and data |
| 4. Interpret the header | `_columns` | `ColumnRoles`: the values, and whose they are |
| 5. Parse and arrange the cells | `_values` | A frame of floats, dates × assets |
| 6. Join the files, and take returns | `_read` | `Reading` |

A new file format needs only stages 1 and 3: all later ones see a `Sheet`, which `_sheet` defines.

Every stage may use `_dates` and `_numbers`, which parse one cell; `_words`, the vocabulary of
column names; and `_options`, which holds what the user said.

A *wide* table has a row for each date and a column for each asset. A *long* table has a row for
each date and asset, and a column of symbols. A *field* is one of several quantities that a file
gives for an asset, such as the open, the close or the volume.
"""
