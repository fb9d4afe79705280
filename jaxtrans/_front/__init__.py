"""Front ends: the command line, files, plots and reports."""
