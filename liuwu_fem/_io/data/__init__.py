"""Images, arrays and earlier runs, as functions of the position."""
