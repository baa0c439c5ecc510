from rmab_farm.simulate.kernels.primitives import starts

__all__ = ["starts"]
