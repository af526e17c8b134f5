"""Which elements an expression reads, and how."""
