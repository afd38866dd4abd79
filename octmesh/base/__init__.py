"""What every other package leans on: errors, limits, progress events and the kernel compiler."""
