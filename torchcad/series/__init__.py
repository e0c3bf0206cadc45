"""Time series: windows, times, events and their monitor. The public names lie in ``torchcad``."""

__all__: list[str] = []
