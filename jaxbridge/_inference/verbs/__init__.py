"""The public calls. Each checks its arguments, poses a problem, asks the tables, and reports."""
