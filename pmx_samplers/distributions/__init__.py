"""PrecisionMvNormal, the precision types and their PyTensor Ops."""
