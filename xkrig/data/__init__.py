"""From labelled objects to plain arrays and back: coordinates, CRS, tables, metadata."""
