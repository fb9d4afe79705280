"""Options, sizing, compiling and hosts."""
