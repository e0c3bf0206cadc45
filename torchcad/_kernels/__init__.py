"""The tuned routes under ``functional`` and the layer. Arguments arrive checked."""
