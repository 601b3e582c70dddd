"""The columns of numbers in a text table, a workbook or an array. `reader` is the way in."""
