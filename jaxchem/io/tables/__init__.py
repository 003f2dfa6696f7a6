"""Delimited text and workbooks: from cells to a measurement, or to a sheet's columns."""
