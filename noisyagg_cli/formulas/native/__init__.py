"""Formulas as loops in machine code, by LLVM.

The code depends only on which operations a tree holds, and how they are joined. Numbers are data
and variables are addresses, so no text of the user's reaches the compiler, and one compiled loop
serves every value of a parameter. A loop compiles in a few hundredths of a second, so nothing is
kept on disk.
"""
