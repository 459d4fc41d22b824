"""One interface between a model and inference, in `part`, and an implementation for each kind of model."""
