"""Models written in Stan. It gives only a total, so a program runs on each part's rows, and the sum is checked."""
