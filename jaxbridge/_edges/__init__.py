"""Reading files, plots and the command line. No numerics of their own."""
