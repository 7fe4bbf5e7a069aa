"""The Siamese network. `likelihood.py` is the default one, and `published/` the paper's."""
