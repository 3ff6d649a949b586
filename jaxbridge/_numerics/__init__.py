"""Random draws, quadrature, interpolation and chain diagnostics. Knows no diffusion."""
