"""What every layer uses: types, checks, precision rules, warnings, seeds and module state."""
