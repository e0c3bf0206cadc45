"""Any input as ``Samples``. A new input type is one file here and one line in ``reading``."""
