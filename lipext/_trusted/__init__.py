"""The code on which privacy rests. docs/privacy.md says in which order to read it."""
