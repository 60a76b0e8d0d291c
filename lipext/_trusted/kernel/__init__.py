"""The privacy kernel: the only way to the records. docs/privacy.md says how to read it."""

from lipext._trusted.kernel.kernel import Kernel

__all__ = ["Kernel"]
