"""Reading and writing CF: positions, times, fields and the format of a fit."""
