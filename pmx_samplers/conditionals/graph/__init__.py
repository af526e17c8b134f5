"""Rules over PyTensor Ops. They know graphs and shapes, and nothing of models."""
