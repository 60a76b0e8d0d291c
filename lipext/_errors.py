"""The exceptions and the warnings that lipext raises."""


class LipextError(Exception):
    """Base class of the errors that are specific to lipext."""


class BudgetExceededError(LipextError):
    """A fit asked for more ε than its `Budget` has left."""


class CertificationError(LipextError):
    """No method could prove the accuracy that was asked for, so nothing was released."""


class LedgerError(LipextError, ValueError):
    """A budget's ledger is damaged, missing or out of reach, or has another total."""


class ModelError(LipextError):
    """The loss is not convex, or the domain is empty or unbounded."""


class PrivacyLeakWarning(UserWarning):
    """Something was, or may have been, read from the data outside the privacy guarantee."""


class SmallSampleWarning(UserWarning):
    """n·ε is too small to find even a constant model. It is given before any ε is spent."""
